package commit

import (
	"slices"

	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
)

// outbox sorts one step's messages into a batch for each member.
type outbox struct {
	batches  []addressedBatch // Its capacity holds those of earlier steps, for their memory.
	messages uint64           // It counts all that have been sent.
	descriptorCaches
}

// addressedBatch is what one step has for one member.
type addressedBatch struct {
	to uint64
	protocol.Batch
}

const (
	fullBatch  = 16 << 10 // one goes early at this size, so that a few fit a frame
	maxBatches = 64       // and all go early at this number
)

func (o *outbox) add(m *mesh.Mesh, e *protocol.Envelope) {
	i := slices.IndexFunc(o.batches, func(p addressedBatch) bool { return p.to == e.To })
	if i < 0 {
		if len(o.batches) == maxBatches {
			o.flush(m)
		}
		i = len(o.batches)
		o.batches = slices.Grow(o.batches, 1)[:i+1]
		o.batches[i].to = e.To
		o.batches[i].DescriptorCache = o.of[e.To].DescriptorCache
	}
	o.messages++
	p := &o.batches[i]
	p.Add(&e.Message)
	if len(p.Bytes) >= fullBatch {
		p.send(m)
	}
}

func (o *outbox) flush(m *mesh.Mesh) {
	for i := range o.batches {
		o.batches[i].send(m)
	}
	o.batches = o.batches[:0]
}

func (p *addressedBatch) send(m *mesh.Mesh) {
	if len(p.Bytes) > 0 {
		m.Send(p.to, p.Bytes)
	}
	p.Reset()
	if cap(p.Bytes) > 4*fullBatch {
		p.Bytes = nil
	}
}
