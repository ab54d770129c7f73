package commit

import (
	"slices"

	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
)

// outbox sorts one step's messages into a batch for each member.
type outbox struct {
	parcels  []parcel // its capacity holds those of earlier steps, for their memory
	messages uint64   // ever
	glossaries
}

type parcel struct {
	to uint64
	protocol.Batch
}

const (
	fullParcel = 16 << 10 // one goes early at this size, so that a few fit a frame
	maxParcels = 64       // and all go early at this number
)

func (o *outbox) add(m *mesh.Mesh, e *protocol.Envelope) {
	i := slices.IndexFunc(o.parcels, func(p parcel) bool { return p.to == e.To })
	if i < 0 {
		if len(o.parcels) == maxParcels {
			o.flush(m)
		}
		i = len(o.parcels)
		o.parcels = slices.Grow(o.parcels, 1)[:i+1]
		o.parcels[i].to, o.parcels[i].DescriptorCache = e.To, o.of[e.To].DescriptorCache
	}
	o.messages++
	p := &o.parcels[i]
	if p.Add(&e.Message); len(p.Bytes) >= fullParcel {
		p.send(m)
	}
}

func (o *outbox) flush(m *mesh.Mesh) {
	for i := range o.parcels {
		o.parcels[i].send(m)
	}
	o.parcels = o.parcels[:0]
}

func (p *parcel) send(m *mesh.Mesh) {
	if len(p.Bytes) > 0 {
		m.Send(p.to, p.Bytes)
	}
	if p.Reset(); cap(p.Bytes) > 4*fullParcel {
		p.Bytes = nil
	}
}
