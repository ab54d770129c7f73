package commit

import (
	"maps"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
)

// descriptorCaches holds the descriptors that have passed between this boot and each
// member's, so that they are sent once.
type descriptorCaches struct {
	of        map[uint64]bootCache // by log
	numbering uint64
}

// bootCache is the cache that is shared with one boot.
type bootCache struct {
	*protocol.DescriptorCache // nil for a member that speaks version 1
	member                    mesh.Identity
}

// meet follows what the network says of a member. With any change, messages
// may have been lost, and the definitions in them.
func (s *descriptorCaches) meet(p mesh.Peer) {
	g := s.of[p.Log]
	if g.member == p.Identity && g.DescriptorCache != nil {
		g.Resend()
		return
	}
	maps.DeleteFunc(s.of, func(_ uint64, g bootCache) bool { return g.member.Name == p.Name })
	if s.of == nil {
		s.of = make(map[uint64]bootCache)
	}
	if greet.Version(p.Wire).CachesDescriptors() && !p.Suspected {
		s.of[p.Log] = bootCache{protocol.NewDescriptorCache(&s.numbering), p.Identity}
	}
}

// from returns the cache to read a boot's messages with.
func (s *descriptorCaches) from(sender mesh.Identity) *protocol.DescriptorCache {
	g := s.of[sender.Log]
	if g.member == sender {
		return g.DescriptorCache
	}
	return protocol.NewDescriptorCache(&s.numbering)
}
