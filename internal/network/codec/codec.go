// Package codec writes and reads the fields of the network's frames and
// datagrams. Integers are big-endian, a string follows its length in one byte,
// and a list follows its length in two.
package codec

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed says that bytes from a peer do not decode.
var ErrMalformed = errors.New("malformed frame")

// AppendString needs s to be at most 255 bytes, as names and addresses are.
func AppendString(b []byte, s string) []byte { return append(append(b, byte(len(s))), s...) }

// AppendStrings appends a list.
func AppendStrings(b []byte, list []string) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(list)))
	for _, s := range list {
		b = AppendString(b, s)
	}
	return b
}

// AppendBool appends one byte.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// Decoder reads the fields of a body in order. Past the end they are zero.
type Decoder struct {
	Rest []byte // It has not been read yet.
	Bad  bool   // Some field was missing or out of range.
}

var zeros [256]byte

// Take reads n bytes, which must be at most 256.
func (d *Decoder) Take(n int) []byte {
	if n > len(d.Rest) {
		d.Rest = nil
		d.Bad = true
		return zeros[:n]
	}
	field := d.Rest[:n]
	d.Rest = d.Rest[n:]
	return field
}

// Byte reads one byte.
func (d *Decoder) Byte() byte { return d.Take(1)[0] }

// Uint32 reads four bytes.
func (d *Decoder) Uint32() uint32 { return binary.BigEndian.Uint32(d.Take(4)) }

// Uint64 reads eight bytes.
func (d *Decoder) Uint64() uint64 { return binary.BigEndian.Uint64(d.Take(8)) }

// Text reads what AppendString wrote.
func (d *Decoder) Text() string { return string(d.Take(int(d.Byte()))) }

// Count reads the length of a list, whose items have at least a byte each.
func (d *Decoder) Count(limit int) int {
	n := int(binary.BigEndian.Uint16(d.Take(2)))
	if n > limit || n > len(d.Rest) {
		d.Bad = true
		return 0
	}
	return n
}

// Texts reads what AppendStrings wrote.
func (d *Decoder) Texts(limit int) (list []string) {
	for range d.Count(limit) {
		list = append(list, d.Text())
	}
	return list
}

// Bool reads what AppendBool wrote.
func (d *Decoder) Bool() bool {
	b := d.Byte()
	d.Bad = d.Bad || b > 1
	return b == 1
}

// Finish reports whether the body held exactly what has been read.
func (d *Decoder) Finish() error {
	if d.Bad || len(d.Rest) > 0 {
		return ErrMalformed
	}
	return nil
}

// Each hands on the items of a body, up to the first that is malformed.
func Each[T any](body []byte, decode func(*Decoder) T, use func(T)) error {
	d := Decoder{Rest: body}
	for len(d.Rest) > 0 {
		item := decode(&d)
		if d.Bad {
			return ErrMalformed
		}
		use(item)
	}
	return nil
}
