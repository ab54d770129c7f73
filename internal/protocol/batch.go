package protocol

import (
	"cmp"
	"encoding/binary"
	"math"
)

// Most of a message would be its descriptor, and a member's transactions have
// few shapes. So in a batch one of these stands in a descriptor's place. No real
// one starts with their bytes.
const (
	ditto  = 0 // alone: the descriptor before
	define = 3 // then a number and a descriptor, which the receiver notes
	refer  = 4 // then a number that has been defined
)

// A receiver notes the last so many descriptors from each member, of up to this size.
const (
	notedDescriptors = 64
	maxNoted         = 16 << 10
)

// Batch gathers the messages for one member.
type Batch struct {
	Bytes []byte
	// DescriptorCache, if set, lets descriptors be sent once. It needs wire version 2.
	DescriptorCache *DescriptorCache

	last    *Descriptor
	scratch []byte
}

// DescriptorCache is the descriptors that have passed between two boots, by number. A
// number is never given twice, so a lost definition makes a message useless, and
// never changes its meaning.
type DescriptorCache struct {
	numbering *uint64 // shared by all of this boot's
	turn      int
	numbers   map[*Descriptor]uint64
	sent      [notedDescriptors]*Descriptor
	received  [notedDescriptors]struct {
		number uint64
		desc   *Descriptor
	}
}

// NewDescriptorCache returns an empty one, whose numbers come from a counter of this boot's.
func NewDescriptorCache(numbering *uint64) *DescriptorCache {
	return &DescriptorCache{numbering: numbering, numbers: make(map[*Descriptor]uint64)}
}

// Resend has every descriptor sent again, since the other may have missed some.
func (g *DescriptorCache) Resend() {
	clear(g.numbers)
	clear(g.sent[:])
}

func (g *DescriptorCache) append(b []byte, d *Descriptor) []byte {
	if number, ok := g.numbers[d]; ok {
		return binary.AppendUvarint(append(b, refer), number)
	}
	*g.numbering++
	g.turn = (g.turn + 1) % notedDescriptors
	number := *g.numbering*notedDescriptors + uint64(g.turn)
	delete(g.numbers, g.sent[g.turn])
	g.sent[g.turn], g.numbers[d] = d, number
	return append(binary.AppendUvarint(append(b, define), number), d.encoded...)
}

// Add appends a message.
func (b *Batch) Add(m *Message) {
	desc := m.Desc.bytes()
	switch {
	case m.Desc == nil, m.Kind == Answer && b.DescriptorCache != nil: // without one, it would mean something else
	case m.Desc == b.last:
		desc = append(b.scratch[:0], ditto)
		b.scratch = desc
	case b.DescriptorCache != nil && len(desc) <= maxNoted:
		desc = b.DescriptorCache.append(b.scratch[:0], m.Desc)
		b.scratch = desc
	}
	b.last = cmp.Or(m.Desc, b.last)
	b.Bytes = m.appendTo(b.Bytes, desc)
}

// Reset empties b, and keeps its memory.
func (b *Batch) Reset() { b.Bytes, b.last = b.Bytes[:0], nil }

// Batch decodes one or more batches that stand end to end. Each message is
// valid only during its call.
func (d *Decoder) Batch(b []byte, each func(*Message)) error {
	_, err := d.BatchFrom(nil, b, each)
	return err
}

// BatchFrom is Batch for a member with which this node shares a glossary. It
// reports whether a definition has been missed, which that member must be told.
// The messages concerned have no descriptor.
func (d *Decoder) BatchFrom(g *DescriptorCache, b []byte, each func(*Message)) (missedDefinition bool, err error) {
	d.last, d.glossary = nil, g
	for len(b) > 0 {
		if b, err = d.Message(b, &d.message); err != nil {
			break
		}
		each(&d.message)
	}
	missedDefinition = d.missedDefinition
	d.message, d.glossary, d.missedDefinition = Message{}, nil, false
	return missedDefinition, err
}

func (r *reader) descriptor(d *Decoder) *Descriptor {
	field := reader{b: r.view(math.MaxInt32, "descriptor length")}
	switch {
	case len(field.b) == 0:
		return nil
	case len(field.b) == 1 && field.b[0] == ditto:
		r.require(d.last != nil || d.missedDefinition, "a ditto with no descriptor before it")
	case field.b[0] < define || d.glossary == nil:
		d.last = field.rest(d)
	default:
		form, number := field.int(refer, "descriptor"), field.uint("descriptor number")
		noted := &d.glossary.received[number%notedDescriptors]
		if form == define {
			field.require(len(field.b) <= maxNoted, "a definition that is too long")
			noted.number, noted.desc = number, field.rest(d)
		}
		if d.last = noted.desc; noted.number != number || d.last == nil {
			d.last, d.missedDefinition = nil, true
		}
	}
	if field.err != nil && r.err == nil {
		r.b, r.err = nil, field.err
	}
	return d.last
}

// rest reads all that is left as a descriptor.
func (r *reader) rest(d *Decoder) (desc *Descriptor) {
	if r.err == nil {
		desc, r.err = d.descriptors.get(r.b)
	}
	return desc
}
