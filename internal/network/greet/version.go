package greet

import "github.com/nbac/nbac/internal/host/version"

// Version is a version of the wire. Its methods name all that differs between
// versions, and no other file of the network compares one with a number.
type Version uint8

// The versions that this build speaks.
const (
	Oldest Version = version.OldestWire
	Newest Version = version.Wire
)

// WithCards is the first version with cards, and with stateless members.
const WithCards Version = 2

// HasCards reports whether a member puts a card in gossip, and says in its hello
// what it offers. One that does not is known only through a link, which it keeps for good.
func (v Version) HasCards() bool { return v >= WithCards }

// ClosesIdleLinks reports whether the two ends can agree to close a link that neither needs.
func (v Version) ClosesIdleLinks() bool { return v >= 2 }

// TellsOfDrain reports whether the goodbye of a drained node differs from that of one that only stops.
func (v Version) TellsOfDrain() bool { return v >= 2 }

// CountsHops reports whether a call bears a limit of hops. Before, it bore a
// count of tries, and was repeated until each neighbor acknowledged it.
func (v Version) CountsHops() bool { return v >= 2 }

// NamesCluster reports whether the greeting ends with the names of the two ends' clusters.
func (v Version) NamesCluster() bool { return v >= 3 }

// DescribesBuild reports whether hellos and cards say which build a member runs.
func (v Version) DescribesBuild() bool { return v >= 3 }

// DialsBack reports whether a member can be asked to dial this one, to show that it can be dialled.
func (v Version) DialsBack() bool { return v >= 3 }

// RevisesOffers reports whether a link carries the changes in a member's offers, and their full text.
func (v Version) RevisesOffers() bool { return v >= 3 }

// CachesDescriptors reports whether a batch of messages may name a descriptor that an earlier one has defined.
func (v Version) CachesDescriptors() bool { return v >= 2 }
