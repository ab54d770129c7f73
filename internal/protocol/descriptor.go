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
	// Deciders that were reserved come before any other durable participant.
	Members  []Member
	Deciders int
	Branches []Seat
	Timeout  time.Duration // the vote deadline, counted at each node from its first news
	OneWrite bool

	form descriptorForm
	// participants has the indexes of the members with a branch, in ascending order.
	participants []int
	// deciders has the index of each decider, by rank.
	deciders []int
	// stateless says that some member is.
	stateless bool
	// encoded is what was read to make the descriptor.
	encoded []byte
}

// descriptorForm says how a descriptor stands to a reservation (see reserve.go).
type descriptorForm uint8

const (
	usualForm  descriptorForm = iota // Stateless participants wait until a majority has it on disk.
	atOnceForm                       // A majority has its reservation on disk, so they do not.
	stubForm                         // It is made from a reservation alone, and has no branch.
)

// PreparesAtOnce reports whether a stateless participant prepares without waiting for the deciders.
func (d *Descriptor) PreparesAtOnce() bool { return d.form == atOnceForm }

// IsStub reports whether d names only a transaction's origin and deciders.
func (d *Descriptor) IsStub() bool { return d.form == stubForm }

// enlists reports whether deciders force d to their logs, for its stateless participants.
func (d *Descriptor) enlists() bool { return d.stateless && d.form == usualForm }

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

// opensAt reports whether a log is one that keeps a record of a transaction with this descriptor.
func (d *Descriptor) opensAt(log uint64) bool {
	member := d.index(log)
	if d.IsStub() {
		return d.Rank(member) >= 0
	}
	return member >= 0
}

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

// A descriptor's encoding starts with its mode. Batches use 3 and 4 (see batch.go).
const (
	twoWriteMode = 0
	oneWriteMode = 1
	// A transaction with a stateless member is never in one-write mode (rule 11).
	// Version 1 would rank its deciders wrongly, and cannot read this.
	statelessMode = 2
	// Version 3 adds these.
	atOnceMode = 5
	stubMode   = 6
)

func (d *Descriptor) mode() byte {
	switch {
	case d.IsStub():
		return stubMode
	case d.PreparesAtOnce():
		return atOnceMode
	case slices.ContainsFunc(d.Members, Member.Stateless):
		return statelessMode
	case d.OneWrite:
		return oneWriteMode
	}
	return twoWriteMode
}

func (d *Descriptor) appendTo(b []byte) []byte {
	b = append(b, d.mode())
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
	d := &Descriptor{encoded: slices.Clone(encoded)}
	switch r.int(stubMode, "mode") {
	case twoWriteMode:
	case oneWriteMode:
		d.OneWrite = true
	case statelessMode:
		d.stateless = true
	case atOnceMode:
		d.stateless = true
		d.form = atOnceForm
	case stubMode:
		d.stateless = true
		d.form = stubForm
	default:
		r.require(false, "bad or missing mode")
	}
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
	hasDeciders := (d.Deciders >= 1 || d.enlists()) && d.Deciders == len(d.deciders)
	r.require(hasDeciders && (len(d.Branches) > 0 || d.IsStub()), "a descriptor without deciders or branches")
	r.require(len(d.Branches) == 0 || !d.IsStub(), "a stub with branches")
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
