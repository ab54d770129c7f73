package commit

import (
	"maps"

	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
)

// glossaries holds the descriptors that have passed between this boot and each
// member's, so that they are sent once.
type glossaries struct {
	of        map[uint64]glossary // by log
	numbering uint64
}

type glossary struct {
	*protocol.DescriptorCache // nil for a member that speaks version 1
	member                    mesh.Identity
}

// meet follows what the network says of a member. With any change, messages
// may have been lost, and the definitions in them.
func (s *glossaries) meet(p mesh.Peer) {
	if g := s.of[p.Log]; g.member == p.Identity && g.DescriptorCache != nil {
		g.Resend()
		return
	}
	maps.DeleteFunc(s.of, func(_ uint64, g glossary) bool { return g.member.Name == p.Name })
	if s.of == nil {
		s.of = make(map[uint64]glossary)
	}
	if p.Wire >= 2 && !p.Suspected {
		s.of[p.Log] = glossary{protocol.NewDescriptorCache(&s.numbering), p.Identity}
	}
}

// from returns the glossary to read a boot's messages with.
func (s *glossaries) from(sender mesh.Identity) *protocol.DescriptorCache {
	if g := s.of[sender.Log]; g.member == sender {
		return g.DescriptorCache
	}
	return protocol.NewDescriptorCache(&s.numbering)
}
