package link

import "encoding/binary"

// routeFrame stands in for the hello of a connection that is part of a chain.
func routeFrame(route []string) []byte {
	return endFrame(appendStrings(startFrame(nil, kindRoute), route))
}

func decodeRoute(body []byte) ([]string, error) {
	d := decoder{rest: body}
	route := d.strings(maxRoute - 1)
	return route, d.finish()
}

// appendCall names at most maxPeers in got. To leave some out is only to know less.
func appendCall(b []byte, c call) []byte {
	b = appendString(b, c.sender)
	b = binary.BigEndian.AppendUint64(b, c.seq)
	b = binary.BigEndian.AppendUint64(b, c.hops)
	return appendStrings(appendStrings(b, c.to), c.got[:min(len(c.got), maxPeers)])
}

func (d *decoder) call() (c call) {
	c.sender, c.seq, c.hops = d.string(), d.uint64(), d.uint64()
	c.to, c.got = d.strings(maxCallees), d.strings(maxPeers)
	return c
}

func appendAnswer(b []byte, a answer) []byte {
	b = binary.BigEndian.AppendUint64(b, a.Count)
	b = binary.BigEndian.AppendUint16(b, uint16(len(a.Path)))
	for _, p := range a.Path {
		b = binary.BigEndian.AppendUint64(appendString(b, p.name), p.boot)
	}
	return b
}

func (d *decoder) answer() (a answer) {
	a.Count = d.uint64()
	for range d.count(maxRoute) {
		a.Path = append(a.Path, process{d.string(), d.uint64()})
	}
	d.bad = d.bad || len(a.Path) == 0
	return a
}

// decodeEach hands on the items of a body, up to the first that is malformed.
func decodeEach[T any](body []byte, decode func(*decoder) T, use func(T)) error {
	for d := (decoder{rest: body}); len(d.rest) > 0; {
		item := decode(&d)
		if d.bad {
			return errMalformed
		}
		use(item)
	}
	return nil
}
