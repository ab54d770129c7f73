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

	// last is the descriptor that a ditto would stand for.
	last *Descriptor
	// scratch is kept for its memory.
	scratch []byte
}

// DescriptorCache is the descriptors that have passed between two boots, by number. A
// number is never given twice, so a lost definition makes a message useless, and
// never changes its meaning.
type DescriptorCache struct {
	// numbering is a counter that all of this boot's caches share.
	numbering *uint64
	// turn is the slot that was last given to a descriptor.
	turn int
	// numbers has the number of each descriptor that the receiver should have.
	numbers map[*Descriptor]uint64
	// sent and received are by slot, which is a number's remainder.
	sent     [notedDescriptors]*Descriptor
	received [notedDescriptors]struct {
		number uint64
		desc   *Descriptor
	}
}

// NewDescriptorCache returns an empty one, whose numbers come from a counter of this boot's.
func NewDescriptorCache(numbering *uint64) *DescriptorCache {
	return &DescriptorCache{numbering: numbering, numbers: make(map[*Descriptor]uint64)}
}

// Resend has every descriptor sent again, since the other may have missed some.
func (c *DescriptorCache) Resend() {
	clear(c.numbers)
	clear(c.sent[:])
}

func (c *DescriptorCache) append(b []byte, d *Descriptor) []byte {
	if number, ok := c.numbers[d]; ok {
		return binary.AppendUvarint(append(b, refer), number)
	}
	*c.numbering++
	c.turn = (c.turn + 1) % notedDescriptors
	number := *c.numbering*notedDescriptors + uint64(c.turn)
	delete(c.numbers, c.sent[c.turn])
	c.sent[c.turn] = d
	c.numbers[d] = number
	return append(binary.AppendUvarint(append(b, define), number), d.encoded...)
}

// Add appends a message.
func (b *Batch) Add(m *Message) {
	desc := m.Desc.bytes()
	switch {
	case m.Desc == nil:
	case m.Kind == Answer && b.DescriptorCache != nil:
		// It goes in full, since an Answer that lost its descriptor would mean something else.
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
func (b *Batch) Reset() {
	b.Bytes = b.Bytes[:0]
	b.last = nil
}

// Batch decodes one or more batches that stand end to end. Each message is
// valid only during its call.
func (d *Decoder) Batch(b []byte, each func(*Message)) error {
	_, err := d.BatchFrom(nil, b, each)
	return err
}

// BatchFrom is Batch for a member with which this node shares a DescriptorCache. It
// reports whether a definition has been missed, which that member must be told.
// The messages concerned have no descriptor.
func (d *Decoder) BatchFrom(c *DescriptorCache, b []byte, each func(*Message)) (missedDefinition bool, err error) {
	d.last = nil
	d.cache = c
	for len(b) > 0 {
		b, err = d.Message(b, &d.message)
		if err != nil {
			break
		}
		each(&d.message)
	}
	missedDefinition = d.missedDefinition
	d.message = Message{}
	d.cache = nil
	d.missedDefinition = false
	return missedDefinition, err
}

func (r *reader) descriptor(d *Decoder) *Descriptor {
	field := reader{b: r.view(math.MaxInt32, "descriptor length")}
	switch {
	case len(field.b) == 0:
		return nil
	case len(field.b) == 1 && field.b[0] == ditto:
		r.require(d.last != nil || d.missedDefinition, "a ditto with no descriptor before it")
	case d.cache == nil, field.b[0] != define && field.b[0] != refer:
		d.last = field.rest(d)
	default:
		form := field.int(refer, "descriptor")
		number := field.uint("descriptor number")
		noted := &d.cache.received[number%notedDescriptors]
		if form == define {
			field.require(len(field.b) <= maxNoted, "a definition that is too long")
			noted.number = number
			noted.desc = field.rest(d)
		}
		d.last = noted.desc
		if noted.number != number || d.last == nil {
			d.last = nil
			d.missedDefinition = true
		}
	}
	if field.err != nil {
		r.fail(field.err)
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
