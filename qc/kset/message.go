package kset

import (
	"fmt"

	"github.com/nbac/nbac/psi"
)

// kind tells the algorithm's messages apart.
type kind uint8

const (
	prepare kind = iota + 1
	ackPrepare
	nackPrepare
	accept
	ackAccept
	nackAccept

	// The paper leaves spreading a decision to reliable channels (footnote 1).
	ask
	decided
)

// Message goes from one process to another, or to itself. A caller needs only
// To. The rest is exported so that a codec such as encoding/json can carry it,
// and must not be changed once the message is made or received.
type Message[V any] struct {
	From, To  int
	Kind      kind
	Component psi.Set  // the sender's
	Task      uint64   // ties an answer to its request
	Bound     int      // the proposer's
	Rounds    []uint64 // the highest that the sender has seen; none if it refuses another component
	Round     uint64   // the proposer's, or in an answer that of Value
	Stamp     []uint64 // in an answer, the Rounds with which Value was accepted
	Value     V
}

// check requires m to be a message for process self of n.
func (m Message[V]) check(self, n int) error {
	switch {
	case m.To != self:
		return fmt.Errorf("kset: process %d got a message for process %d", self, m.To)
	case m.From < 0 || m.From >= n:
		return fmt.Errorf("kset: a message from process %d, in a group of %d", m.From, n)
	case m.Kind < prepare || m.Kind > decided:
		return fmt.Errorf("kset: a message of unknown kind %d", m.Kind)
	case !m.Component.Has(m.From) || !within(m.Component, span(0, n)):
		return fmt.Errorf("kset: a message from process %d of %d names the component %b", m.From, n, m.Component)
	case !rounds(m.Rounds).wellFormed(n) || !rounds(m.Stamp).wellFormed(n),
		m.Kind == accept && !rounds(m.Rounds).inTop(m.Round, n):
		return fmt.Errorf("kset: a message from process %d has malformed rounds", m.From)
	}
	return nil
}
