package link

import "encoding/binary"

// appendString needs s to be at most 255 bytes, as names and addresses are.
func appendString(b []byte, s string) []byte { return append(append(b, byte(len(s))), s...) }

func appendStrings(b []byte, list []string) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(list)))
	for _, s := range list {
		b = appendString(b, s)
	}
	return b
}

func appendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// decoder reads the fields of a body. Past the end they are zero, and finish
// reports it.
type decoder struct {
	rest []byte
	bad  bool
}

var zeros [MaxOffers]byte

func (d *decoder) take(n int) []byte {
	if n > len(d.rest) {
		d.rest, d.bad = nil, true
		return zeros[:n]
	}
	field := d.rest[:n]
	d.rest = d.rest[n:]
	return field
}

func (d *decoder) byte() byte     { return d.take(1)[0] }
func (d *decoder) uint32() uint32 { return binary.BigEndian.Uint32(d.take(4)) }
func (d *decoder) uint64() uint64 { return binary.BigEndian.Uint64(d.take(8)) }
func (d *decoder) string() string { return string(d.take(int(d.byte()))) }

// count reads the length of a list, whose items have at least a byte each.
func (d *decoder) count(limit int) int {
	n := int(binary.BigEndian.Uint16(d.take(2)))
	if n > limit || n > len(d.rest) {
		d.bad = true
		return 0
	}
	return n
}

func (d *decoder) strings(limit int) (list []string) {
	for range d.count(limit) {
		list = append(list, d.string())
	}
	return list
}

func (d *decoder) bool() bool {
	b := d.byte()
	d.bad = d.bad || b > 1
	return b == 1
}

func (d *decoder) finish() error {
	if d.bad || len(d.rest) > 0 {
		return errMalformed
	}
	return nil
}
