// Package seam lets this module's tests, harness and benchmark put faults
// into a real node, without adding to the public configuration.
package seam

import (
	"sync"

	"github.com/nbac/nbac/internal/protocol"
)

// Faults are consulted by a running node. Any of them may be nil.
type Faults struct {
	// Cut silences everything that the node sends to a peer, gossip included.
	Cut func(peer string) bool
	// Drop loses one protocol message. It runs under the node's lock.
	Drop func(*protocol.Envelope) bool
	// BeforeWrite can delay or fail a write to the log.
	BeforeWrite func() error
}

var offered sync.Map // by data directory, or by name for a stateless node

// Offer sets the faults of the next node to be opened on a data directory,
// or under a name if it is stateless.
func Offer(dir string, f Faults) { offered.Store(dir, f) }

// Take returns what was offered for a data directory, once.
func Take(dir string) Faults {
	v, _ := offered.LoadAndDelete(dir)
	f, _ := v.(Faults)
	return f
}
