// Package liveness gives a node's one answer to "who is alive".
//
// Gossip and links report Evidence about each boot of each member, and the
// table of transitions in this file turns that into a State. All that needs a
// verdict reads State.Trusted: package membership directly, and FS, Ω and the
// planner through the protocol's roster.
//
// Invariant: a boot that has left or been found dead stays so until it speaks
// for itself. Gossip is late, repeats itself and brings back stale listings for
// minutes, so what others say of a boot only ever gets it asked. The same holds
// for a boot that this node has never heard, which is why the dead can be
// forgotten.
//
// A verdict may be wrong, so safety rests on none. A Table is a pure state
// machine, and the simulator runs it.
package liveness

// State is what this node thinks of one boot.
type State uint8

// The states.
const (
	// Unknown is the state of a boot that is not in the table.
	Unknown State = iota
	// Unconfirmed means that it may be alive, and is being asked by datagram.
	Unconfirmed
	// Sought means that it has not answered, though gossip lists it. Datagrams
	// may be blocked or the way may be cut, so it is worth trying a link.
	Sought
	// Alive means that it has spoken, and has no link with this node.
	Alive
	// Doubted means that it was Alive, and is being asked whether it still is.
	Doubted
	// Linked means that it has a link that works.
	Linked
	// Challenged means that it was Linked, and is being asked over that link.
	Challenged
	// Unreachable means that its link, or a dial to it, has just failed. For a
	// while a datagram does not clear it, since messages need a link.
	Unreachable
	// Dead means that it was asked, and did not answer.
	Dead
	// Left means that it has said that it is shutting down. A boot never returns from that.
	Left

	states
)

// Trusted is the verdict: whether the boot is thought to be up.
func (s State) Trusted() bool { return s == Alive || s == Doubted || s.HasLink() }

// HasLink reports whether the verdict rests on a link.
func (s State) HasLink() bool { return s == Linked || s == Challenged }

// String names the state.
func (s State) String() string {
	return [states]string{
		"unknown", "unconfirmed", "sought", "alive", "doubted", "linked", "challenged", "unreachable", "dead", "left",
	}[s]
}

// Evidence is something that has been learned of a boot.
type Evidence uint8

// The kinds of evidence.
const (
	// Listed means that gossip has begun to list the boot as a member.
	Listed Evidence = iota
	// Vouched is Listed for a boot that has no links to fall back on. If only
	// others can reach it, gossip's word is all there is, so its first listing is believed.
	Vouched
	// Unlisted means that gossip has given it up.
	Unlisted
	// Questioned means that there is some other reason to ask whether it is alive.
	Questioned
	// Spoke means that a datagram has come from the boot itself.
	Spoke
	// Closed means that the boot itself has said that it is shutting down.
	Closed
	// LinkHeard means that it has finished a handshake, or spoken on its link.
	LinkHeard
	// LinkIdle means that its link has been closed while nothing needed it.
	LinkIdle
	// LinkFailed means that a link that was needed broke or fell silent, or could not be made.
	LinkFailed
	// TimedOut means that the time that its state allows is over.
	TimedOut

	kinds
)

// String names the evidence.
func (e Evidence) String() string {
	return [kinds]string{
		"listed", "vouched", "unlisted", "questioned", "spoke", "closed", "link heard", "link idle", "link failed", "timed out",
	}[e]
}

// transitions gives the next state. Evidence that a row does not name changes
// nothing, and a state that leads to itself starts its time afresh.
//
// The invariant can be read off it: from Unconfirmed, Sought, Unreachable and
// Dead only Spoke and LinkHeard lead to trust, and from Left nothing does.
var transitions = [states][kinds]State{
	Unknown:     {Listed: Unconfirmed, Vouched: Alive, Spoke: Alive, LinkHeard: Linked, Closed: Left},
	Unconfirmed: {Spoke: Alive, LinkHeard: Linked, TimedOut: Sought, Closed: Left},
	Sought:      {Spoke: Alive, LinkHeard: Linked, LinkFailed: Dead, TimedOut: Dead, Closed: Left},
	Alive:       {Unlisted: Doubted, Questioned: Doubted, TimedOut: Doubted, Spoke: Alive, LinkHeard: Linked, LinkFailed: Unreachable, Closed: Left},
	Doubted:     {Spoke: Alive, LinkHeard: Linked, LinkFailed: Unreachable, TimedOut: Dead, Closed: Left},
	Linked:      {Unlisted: Challenged, Questioned: Challenged, LinkIdle: Alive, LinkFailed: Unreachable, Closed: Left},
	Challenged:  {LinkHeard: Linked, LinkIdle: Doubted, LinkFailed: Unreachable, Closed: Left},
	Unreachable: {LinkHeard: Linked, LinkFailed: Unreachable, TimedOut: Unconfirmed, Closed: Left},
	Dead:        {Listed: Unconfirmed, Vouched: Unconfirmed, TimedOut: Unconfirmed, Spoke: Alive, LinkHeard: Linked, Closed: Left},
	Left:        {},
}
