package roster

// Capability is something that not every version of the wire can do. Its value
// is the first version that can. The protocol asks about versions only through
// these, so this file is the list of what a mixed cluster goes without.
type Capability uint8

// Basics is all that version 1 can do.
const Basics Capability = 1

// The capabilities of version 2.
const (
	// StatelessMembers is taking part in a transaction with a member that has no disk.
	StatelessMembers Capability = 2
	// LeanMessages is doing without the messages that only spare deciders need,
	// and taking many reports in one.
	LeanMessages Capability = 2
	// FloorUpdates is taking only what has changed of a floor, with the outcomes,
	// and asking for a part that was missed.
	FloorUpdates Capability = 2
	// Handoffs is taking over the outcomes of a member that drains.
	Handoffs Capability = 2
	// TruthfulDrain is saying that it has left only once it has applied every
	// outcome. Version 1 says so after a failed drain too.
	TruthfulDrain Capability = 2
	// RosterSync is telling others which members are down, or have left.
	RosterSync Capability = 2
	// EvictionSearch is telling others which logs of a name are lost.
	EvictionSearch Capability = 2
	// ResourceOffers is announcing which resources it has.
	ResourceOffers Capability = 2
)

// The capabilities of version 3.
const (
	// LongOffers is sending and taking more than the Short form of Offers.
	LongOffers Capability = 3
	// Reservations is taking reserved runs, preparing at once under them, and
	// telling the deciders of a prepared branch that nobody knows of.
	Reservations Capability = 3
)

// VersionKnown reports whether the member has been met, and so has named its version.
func (p *Peer) VersionKnown() bool { return p.Wire != 0 }

// Supports reports whether the member is known to have a capability.
func (p *Peer) Supports(c Capability) bool { return p.Wire >= uint8(c) }

// Lacks reports whether the member is known not to have a capability. One that
// has not been met neither supports nor lacks any.
func (p *Peer) Lacks(c Capability) bool { return p.VersionKnown() && !p.Supports(c) }

// Assume takes a member that has not been met to have a capability that it has shown.
func (p *Peer) Assume(c Capability) { p.Wire = max(p.Wire, uint8(c)) }

// Lacks reports whether a log is on the roster, and is known not to have a capability.
func (r *Roster) Lacks(log uint64, c Capability) bool {
	e := r.logs[log]
	return e != nil && e.Lacks(c)
}

// MayNotRead reports whether a message of some version could be too new for a
// log, which would then drop the link. That is also feared of a member with a
// disk that is remembered and not yet met, since it may have gone back.
func (r *Roster) MayNotRead(log uint64, version uint8) bool {
	if version == 1 {
		return false
	}
	e := r.logs[log]
	if e == nil || e.Wire >= version {
		return false
	}
	return e.VersionKnown() || !e.Stateless()
}
