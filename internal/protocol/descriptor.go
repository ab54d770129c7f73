package protocol

import (
	"encoding/binary"
	"slices"
	"time"
)

// Limits of the formats.
const (
	MaxFaults  = 15
	maxMembers = MaxBranches + 2*MaxFaults + 1
)

// Seat places a branch.
type Seat struct {
	Member   int
	Resource string
}

// Descriptor fixes who takes part in a transaction. It never changes, and
// transactions of the same shape share one.
type Descriptor struct {
	// Members lists the origin, the participants, then the witnesses. The first
	// Deciders of the durable ones run quittable consensus (rule 9). There are
	// none if it has stateless members and was aborted before it was submitted.
	Members  []Member
	Deciders int
	Branches []Seat
	Timeout  time.Duration // the vote deadline, counted at each node from its first news
	OneWrite bool

	// participants has the indexes of the members with a branch, in ascending order.
	participants []int
	// deciders has the index of each decider, by rank.
	deciders []int
	// stateless says that some member is.
	stateless bool
	// encoded is what was read to make the descriptor.
	encoded []byte
}

// origin is the origin's index in Members.
const origin = 0

// Participates reports whether a member holds a branch.
func (d *Descriptor) Participates(member int) bool {
	_, ok := slices.BinarySearch(d.participants, member)
	return ok
}

// Rank returns a member's place among the deciders, or -1.
func (d *Descriptor) Rank(member int) int { return slices.Index(d.deciders, member) }

// countDeciders counts the deciders of which something holds, given their index in Members.
func (d *Descriptor) countDeciders(holds func(member int) bool) (count int) {
	for _, member := range d.deciders {
		if holds(member) {
			count++
		}
	}
	return count
}

// isMajority reports whether so many of the deciders are more than half.
func (d *Descriptor) isMajority(count int) bool { return 2*count > d.Deciders }

// solo reports whether d is a single branch at its origin, whose vote is the decision.
func (d *Descriptor) solo() bool { return len(d.Members) == 1 && len(d.Branches) == 1 && !d.stateless }

// index finds a member by log identity, never by name (rule 7), or returns -1.
func (d *Descriptor) index(log uint64) int {
	for i := range d.Members {
		if d.Members[i].Log == log {
			return i
		}
	}
	return -1
}

// withStateless stands where OneWrite would, which such a transaction never has
// (rule 11). Version 1 would rank its deciders wrongly, and cannot read this.
const withStateless = 2

func (d *Descriptor) appendTo(b []byte) []byte {
	if slices.ContainsFunc(d.Members, Member.Stateless) {
		b = append(b, withStateless)
	} else {
		b = appendBool(b, d.OneWrite)
	}
	b = binary.AppendUvarint(b, uint64(d.Timeout))
	b = appendInt(b, d.Deciders)
	b = appendInt(b, len(d.Members))
	for _, m := range d.Members {
		b = appendMember(b, m)
	}
	b = appendInt(b, len(d.Branches))
	for _, s := range d.Branches {
		b = appendString(appendInt(b, s.Member), s.Resource)
	}
	return b
}

// maxTimeout keeps sums of times from overflowing.
const maxTimeout = 1 << 60

func readDescriptor(encoded []byte) (*Descriptor, error) {
	r := reader{b: encoded}
	mode := r.int(withStateless, "mode")
	d := &Descriptor{encoded: slices.Clone(encoded), OneWrite: mode == 1, stateless: mode == withStateless}
	d.Timeout = time.Duration(r.upTo(maxTimeout, "vote deadline"))
	d.Deciders = r.int(2*MaxFaults+1, "number of deciders")
	d.Members = make([]Member, r.count(maxMembers, "number of members"))
	for i := range d.Members {
		d.Members[i] = r.member()
		if !d.Members[i].Stateless() && len(d.deciders) < d.Deciders {
			d.deciders = append(d.deciders, i)
		}
	}
	r.require(d.stateless == slices.ContainsFunc(d.Members, Member.Stateless), "a mode that does not fit its members")
	d.Branches = make([]Seat, r.count(MaxBranches, "number of branches"))
	for i := range d.Branches {
		d.Branches[i] = Seat{r.int(maxMembers, "member"), r.string(MaxName, "resource name")}
		r.require(d.Branches[i].Member < len(d.Members), "a branch of no member")
		d.participants = append(d.participants, d.Branches[i].Member)
	}
	slices.Sort(d.participants)
	d.participants = slices.Compact(d.participants)
	hasDeciders := (d.Deciders >= 1 || d.stateless) && d.Deciders == len(d.deciders)
	r.require(hasDeciders && len(d.Branches) > 0, "a descriptor without deciders or branches")
	return d, r.end()
}

// descriptors interns descriptors by their encoding, since nearly every
// message carries one and most repeat.
type descriptors struct {
	known map[string]*Descriptor
	bytes int
}

const maxInterned = 256 << 10

func (c *descriptors) get(encoded []byte) (*Descriptor, error) {
	if d, ok := c.known[string(encoded)]; ok {
		return d, nil
	}
	d, err := readDescriptor(encoded)
	if err != nil {
		return nil, err
	}
	if c.known == nil || c.bytes > maxInterned {
		*c = descriptors{known: make(map[string]*Descriptor)}
	}
	c.known[string(encoded)] = d
	c.bytes += len(encoded)
	return d, nil
}
