package protocol

import (
	"cmp"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
	"github.com/nbac/nbac/psi"
)

// A stateless participant waits for its deciders to force the descriptor (rule
// 10), so that whatever is prepared can be ended even if all who know of it die.
// But to end a branch it is enough to know who its deciders are, and that can be
// logged ahead of time, for many transactions at once. This file is the origin's
// side of that, and stub.go is the deciders'.

// reservation binds a run of one boot's counters to one list of deciders, in one
// order, for ever (rule 14).
type reservation struct {
	run txn.Run
	// stub names the origin and the deciders, and no branch.
	stub *Descriptor
}

// ownReservation is one that this boot has made.
type ownReservation struct {
	reservation
	// holders has the ranks of the deciders that have it on disk.
	holders psi.Set
	// lastTry is the point among heartbeats at which it was last sent.
	lastTry quiescent.Mark
}

func (r *ownReservation) confirmed() bool { return r.stub.isMajority(r.holders.Len()) }

// reserverState says whether a boot makes reservations.
type reserverState uint8

const (
	reservingUnneeded reserverState = iota // It has submitted nothing that could gain from one.
	reserving                              // It keeps a run ahead of the counters that it gives out.
	reservingBlocked                       // The members are too few or too old, until there is news of one.
	reservingEnded                         // It drains.
)

// reserver makes a stateless origin's reservations. Runs never overlap or
// shrink, and each lies above every counter that was submitted before it. One
// binds from the moment that it is made, whether or not it is ever confirmed,
// since any decider may have heard of it.
type reserver struct {
	cfg     *Config
	clock   *clock
	gate    *gate
	alarms  *alarms
	roster  *roster.Roster
	archive *archive.Archive
	ids     *ids
	floors  *floors

	state reserverState
	// runs has the reservations that this boot's floor does not cover yet, in ascending order.
	runs []*ownReservation
	// reserved is the last counter of the last run, and submitted the highest that has been submitted.
	reserved, submitted uint64
	// oldSweepers has the offers of the members whose sweeps start no ballot.
	oldSweepers []Offers
	// reviewAt is when to look at the members again, and resendAt when to repeat what is not confirmed.
	reviewAt, resendAt time.Duration
}

// find returns the reservation that binds one of this boot's IDs, or nil.
func (s *reserver) find(id ID) *ownReservation {
	i, _ := slices.BinarySearchFunc(s.runs, id.Seq, func(r *ownReservation, seq uint64) int { return cmp.Compare(r.run.Last, seq) })
	if i == len(s.runs) || s.runs[i].run.First > id.Seq {
		return nil
	}
	return s.runs[i]
}

// allowsAtOnce reports whether the participants of a draft, whose deciders are
// r's, may prepare without waiting for those (rule 15).
func (s *reserver) allowsAtOnce(r *ownReservation, draft *Descriptor) bool {
	if !r.confirmed() {
		return false
	}
	// A branch that is prepared at once has to wait for a majority of these.
	staying := 0
	for _, m := range r.stub.Members[origin+1:] {
		if s.roster.Lacks(m.Log, roster.Reservations) {
			return false
		}
		if s.standingOf(m.Log) == stays {
			staying++
		}
	}
	for _, seat := range draft.Branches {
		if !s.branchAllowsAtOnce(draft.Members[seat.Member], seat.Resource) {
			return false
		}
	}
	return r.stub.isMajority(staying)
}

func (s *reserver) branchAllowsAtOnce(m Member, resource string) bool {
	// A member with a disk could come back in a version that cannot read the descriptor.
	if !m.Stateless() {
		return false
	}
	if m.Log != s.cfg.Self.Log {
		p, _ := s.roster.ByLog(m.Log)
		if !p.Supports(roster.Reservations) {
			return false
		}
	}
	// The sibling that is left to sweep has to be one that tells the deciders.
	return !slices.ContainsFunc(s.oldSweepers, func(o Offers) bool { return o.Has(roster.Serves(resource)) })
}

// onSubmitted takes an ID whose deciders are now fixed.
func (s *reserver) onSubmitted(id ID) {
	s.submitted = max(s.submitted, id.Seq)
	if s.state == reservingUnneeded && s.cfg.Self.Stateless() && s.cfg.RunLength > 0 {
		s.state = reserving
		s.reviewAt = s.clock.now
	}
}

// onPeer takes any news of a member. The review is made at once, so that no
// transaction is planned on an older view than the roster's.
func (s *reserver) onPeer() {
	if s.state == reservingUnneeded {
		return
	}
	s.oldSweepers = s.oldSweepers[:0]
	for p := range s.roster.Present {
		if p.Lacks(roster.Reservations) {
			s.oldSweepers = append(s.oldSweepers, p.Offers)
		}
	}
	if s.state == reservingEnded {
		return
	}
	s.state = reserving
	s.reviewAt = s.clock.now
	best := s.bestDeciders()
	for _, r := range s.runs {
		if s.hasUnusedIDs(r) && !s.asGoodAs(r.stub.Members[origin+1:], best) {
			s.abandon()
			return
		}
	}
}

func (s *reserver) hasUnusedIDs(r *ownReservation) bool { return !s.ids.givenOut(r.run.Last) }

// standing ranks a member as a decider for the transactions to come.
type standing uint8

const (
	stays standing = iota
	isLeaving
	isDown
	hasGone
)

func (s *reserver) standingOf(log uint64) standing {
	p, known := s.roster.ByLog(log)
	switch {
	case !known || p.Left:
		return hasGone
	case p.Suspected:
		return isDown
	case p.Leaving:
		return isLeaving
	}
	return stays
}

// bestDeciders returns the members that a transaction would be given now, or nil if there are too few.
func (s *reserver) bestDeciders() (list []Peer) {
	needed := countSeats(s.cfg, s.roster).needed
	for w := range s.roster.Witnesses {
		list = append(list, *w)
		if len(list) == needed {
			return list
		}
	}
	return nil
}

// asGoodAs reports whether a list of deciders stands as well as the best, seat by seat.
func (s *reserver) asGoodAs(list []Member, best []Peer) bool {
	return slices.EqualFunc(list, best, func(m Member, b Peer) bool {
		if s.roster.Lacks(m.Log, roster.Reservations) {
			return false
		}
		own := s.standingOf(m.Log)
		if own == hasGone {
			return m.Log == b.Log // It gives way to whoever is likelier to return.
		}
		return own == s.standingOf(b.Log)
	})
}

// abandon buries the reserved counters that have not been given out. Those that
// have stay bound to their deciders.
func (s *reserver) abandon() {
	skipped, anySkipped := s.ids.skipTo(s.reserved)
	if anySkipped {
		s.floors.bury(s.cfg.Self.Boot, skipped)
	}
}

// end abandons what is reserved, and has no more reserved.
func (s *reserver) end() {
	s.state = reservingEnded
	s.abandon()
}

// dropFinished lets go of the reservations that this boot's floor covers. Their
// deciders are owed that floor, so that they can do the same.
func (s *reserver) dropFinished() {
	floor := s.archive.Floor(s.cfg.Self.Boot)
	s.runs = slices.DeleteFunc(s.runs, func(r *ownReservation) bool {
		if !floor.Covers(r.run) {
			return false
		}
		for _, m := range r.stub.Members[origin+1:] {
			s.floors.oweTo(m.Log)
		}
		return true
	})
}

func (s *reserver) next() time.Duration { return min(s.reviewAt, s.resendAt) }

func (s *reserver) advance() {
	now := s.clock.now
	if s.floors.next() <= now {
		s.dropFinished()
	}
	if s.reviewAt <= now {
		s.onPeer()
		s.reviewAt = never
	}
	// The next run is reserved while half of the last is left, so that it is confirmed in time.
	if s.state == reserving && s.ids.last()+s.cfg.RunLength/2 >= s.reserved {
		s.reserve()
	}
	if s.resendAt <= now {
		s.resend()
	}
}

// reserve binds the next run to the best deciders, if those can take it.
func (s *reserver) reserve() {
	best := s.bestDeciders()
	draft := Descriptor{Members: []Member{s.cfg.Self}, Deciders: len(best), Timeout: s.cfg.VoteTimeout, form: stubForm}
	staying := 0
	for _, p := range best {
		if !p.Supports(roster.Reservations) {
			s.state = reservingBlocked
			return
		}
		if s.standingOf(p.Log) == stays {
			staying++
		}
		draft.Members = append(draft.Members, p.Member)
	}
	if !draft.isMajority(staying) {
		s.state = reservingBlocked
		return
	}
	stub, err := readDescriptor(draft.appendTo(nil))
	if err != nil {
		s.alarms.halt("a new reservation: %w", err)
		return
	}
	// A counter that has been submitted has other deciders already. One that has
	// only been given out has none yet, so the run may as well take it in.
	first := max(s.reserved, s.submitted) + 1
	s.reserved = max(s.reserved, s.ids.last()) + s.cfg.RunLength
	s.runs = append(s.runs, &ownReservation{reservation: reservation{txn.Run{First: first, Last: s.reserved}, stub}})
	s.resendAt = s.clock.now
}

// resend sends the reservations that are still of use, and not confirmed, to the
// deciders that have shown life since the last try.
func (s *reserver) resend() {
	s.resendAt = never
	for _, r := range s.runs {
		if r.confirmed() || !s.hasUnusedIDs(r) {
			continue
		}
		m := Message{Kind: Reserve, Tx: ID{Boot: s.cfg.Self.Boot}, Desc: r.stub, Runs: Runs{r.run}}
		for rank, member := range r.stub.deciders {
			log := r.stub.Members[member].Log
			if !r.holders.Has(rank) && s.roster.Heartbeats.Risen(log, r.lastTry) {
				s.gate.post(log, &m, 0)
			}
		}
		r.lastTry = s.roster.Heartbeats.Mark()
		s.resendAt = s.clock.now + s.cfg.Retry
	}
}

// onReserved takes a decider's word that it has a reservation on disk.
func (s *reserver) onReserved(from Member, m *Message) {
	r := s.find(m.Tx)
	if r == nil || m.Tx.Boot != s.cfg.Self.Boot {
		return
	}
	rank := r.stub.Rank(r.stub.index(from.Log))
	if rank >= 0 {
		r.holders = r.holders.With(rank)
	}
}

// A PREPARE can land after its Abort has been applied, or reported by an adopter.
// If participants prepared at once, no decider need have logged anything by then.
// The origin's floor would leave them with bare tombstones, which can neither
// give the outcome nor choose it again. So the origin keeps its record of such
// an Abort until a majority has that on disk (rule 17). A Commit is there already.

// abortNeedsLogging reports whether t is an Abort of that kind.
func (t *tx) abortNeedsLogging() bool { return t.desc.PreparesAtOnce() && t.verdict.Outcome == Aborted }

// awaitsAbortLogged reports whether the origin still waits for a decider to log t's Abort.
func (e *evictions) awaitsAbortLogged(t *tx, member int) bool {
	if !t.begunHere || !t.abortNeedsLogging() || t.desc.Rank(member) < 0 {
		return false
	}
	if t.has(member, enlisted) || e.departed(t.desc.Members[member]) {
		return false
	}
	logged := t.desc.countDeciders(func(member int) bool { return t.has(member, enlisted) })
	return !t.desc.isMajority(logged)
}

// confirmAbort has a decider tell the origin, once, when t's Abort is on its disk.
// No lock waits for that, so it forces no write.
func (d *decider) confirmAbort(t *tx) {
	if t.asDecider.enlisted || !t.abortNeedsLogging() || !t.isDecider() {
		return
	}
	t.asDecider.enlisted = true
	if !t.logged {
		d.log.writeAbout(t, &Record{Kind: DecisionRecord, Verdict: t.verdict}, soon)
	}
	d.gate.post(t.desc.Members[origin].Log, &Message{Kind: Enlisted, Tx: t.id, Desc: t.desc}, d.log.flushSoon())
}
