// Package seam lets this module's tests, harness and benchmark put faults
// into a real node, without adding to the public configuration.
package seam

import "github.com/nbac/nbac/internal/protocol"

// Faults are consulted by a running node. Any of them may be nil.
type Faults struct {
	// Cut silences everything that the node sends to a peer, gossip included.
	Cut func(peer string) bool

	// Drop loses one protocol message. It runs under the node's lock.
	Drop func(*protocol.Envelope) bool

	// BeforeWrite can delay or fail a write to the log.
	BeforeWrite func() error

	// AfterTry is called when Run's function has returned from a try, which is
	// counted from 1. An error makes that try fail as if for a temporary cause.
	AfterTry func(number int) error
}

// Slot holds the faults of a commit.Config, which embeds it under an unexported
// name. Only this module can import the function that reaches it.
type Slot struct{ faults Faults }

func (s *Slot) slot() *Slot { return s }

// Of returns the faults of a *commit.Config, to read or to change.
func Of(config interface{ slot() *Slot }) *Faults { return &config.slot().faults }
