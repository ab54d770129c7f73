package protocol

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// maxOrphans bounds what one sweeper has in hand. The rest wait for a later listing.
const maxOrphans = 4096

// sweeper resolves the branches that one resource lists as prepared, and that
// no open transaction accounts for. It never guesses (rule 12). A listing may
// be stale, and keys that the library did not make are ignored.
type sweeper struct {
	sweeperParts
	resource *resource

	// at is when to list next, and pause is the wait after that.
	at, pause time.Duration
	// listing says that an OpList is running.
	listing bool
	// stale has the keys that were resolved since that listing began, so that it may still show them.
	stale map[Key]bool
	// orphans has the listed branches that are not resolved yet.
	orphans   map[Key]*orphan
	adoptions adoptions
}

// sweeperParts is what a sweeper is given of its node.
type sweeperParts struct {
	cfg       *Config
	clock     *clock
	gate      *gate
	alarms    *alarms
	txs       *table
	roster    *roster.Roster
	archive   *archive.Archive
	inquiries *inquiries
	counts    *Counters
	calls     sink[Call]
}

// orphan is a listed branch that has not been resolved.
type orphan struct {
	// since is the time of the first listing that showed it.
	since time.Duration
	// asking says that the cluster is being asked for its outcome.
	asking bool
	// reported says that nobody could give one, and that it is left to an operator.
	reported bool
}

// hurry lists now, and then at growing intervals, since a Prepare can land late.
func (s *sweeper) hurry() {
	s.at = s.clock.now
	s.pause = s.cfg.Linger
}

// listWithin brings the next listing forward.
func (s *sweeper) listWithin(wait time.Duration) { s.at = min(s.at, s.clock.now+wait) }

func (s *sweeper) next() time.Duration {
	if s.listing || !s.resource.recovered {
		return never
	}
	return s.at
}

func (s *sweeper) advance() {
	if s.next() > s.clock.now {
		return
	}
	s.listing = true
	s.at = never
	s.stale = make(map[Key]bool)
	s.adoptions.beginListing()
	s.calls.add(Call{Op: OpList, Resource: s.resource.Name})
}

// onListed takes the keys that a listing has found.
func (s *sweeper) onListed(texts []string) {
	s.listing = false
	if s.pause == 0 || s.pause > 4*s.cfg.VoteTimeout {
		s.pause = s.cfg.SweepInterval
	}
	s.listWithin(min(s.pause, s.cfg.SweepInterval))
	s.pause = min(2*s.pause, s.cfg.SweepInterval)

	before := s.orphans
	s.orphans = make(map[Key]*orphan)
	for k, o := range before {
		if o.asking || s.resource.resolving[k] {
			s.orphans[k] = o
		}
	}
	for _, text := range texts {
		if k, ok := ParseKey(text); ok {
			s.consider(k, before[k])
		}
	}
	for _, a := range s.adoptions.endListing() {
		s.gate.post(a.asker, &Message{Kind: Adopted, Tx: a.tx, Rare: &Rare{Lost: a.log, Name: s.resource.Name}}, 0)
	}
}

// consider takes one listed key, and what the last listing made of it.
func (s *sweeper) consider(k Key, last *orphan) {
	own := k.Log == s.cfg.Self.Log
	adoptedAs := s.adoptions.claim(k)
	t := s.txs.find(k.Tx)
	noRoom := s.orphans[k] == nil && len(s.orphans) >= maxOrphans
	switch {
	case s.resource.resolving[k], s.stale[k]:
		return
	case noRoom && !adoptedAs.Final():
		return
	case own && t != nil && !t.has(t.self, IsDone):
		return // It is in flight.
	case !own && !adoptedAs.Final() && s.roster.MayAnswer(k.Log):
		return // Its member sees to it.
	}
	o := cmp.Or(s.orphans[k], last, &orphan{since: s.clock.now})
	s.orphans[k] = o
	known := s.archive.Verdict(k.Tx).Outcome
	unheardOf := known == Unknown && t == nil && !s.archive.Finished(k.Tx)
	switch {
	case adoptedAs.Final() && !own:
		s.resolve(k, adoptedAs)
	case o.asking:
	case own && known == Aborted:
		// Its Prepare landed after the Abort.
		s.resolve(k, Aborted)
	case own && unheardOf:
		// This boot would hold a record, so an earlier one prepared it. That
		// one logged no Yes, and no later one can (rule 3).
		s.resolve(k, Aborted)
	case own && last == nil:
		// The listing may be older than its Commit. The next one cannot be: the
		// branch has then come back, as when a standby is promoted.
		s.listWithin(s.cfg.Retry)
	default:
		o.asking = true
		s.inquiries.ask(inquiry{purpose: forSweep, Report: Report{Tx: k.Tx}, name: s.resource.Name, key: k})
	}
}

// onAnswer takes the cluster's word on a branch.
func (s *sweeper) onAnswer(k Key, outcome Outcome) {
	o := s.orphans[k]
	if o == nil || !o.asking {
		return
	}
	o.asking = false
	if outcome == Unknown {
		s.tellDeciders(k.Tx)
	}
	age := s.clock.now - o.since
	// Another cluster may use this database. It ends its branches about as soon
	// as this one would.
	patience := 2 * s.cfg.VoteTimeout
	switch {
	case outcome.Final():
		s.resolve(k, outcome)
	case outcome == Pending: // Its deciders are at work on it.
		o.reported = false
		s.listWithin(max(age, s.cfg.Retry))
	case k.Log != s.cfg.Self.Log && age < patience:
		s.listWithin(min(patience-age, max(age, s.cfg.Linger)))
	default:
		o.reported = true
		const text = "resource %q holds the prepared branch %v of transaction %v, and no reachable node can resolve it"
		s.alarms.raise(Orphan, k.Tx, fmt.Sprintf(text, s.resource.Name, k, k.Tx))
	}
}

// tellDeciders says that a branch is prepared which nobody knows of. Any member
// that holds the reservation of its ID can then have it decided (rule 16).
func (s *sweeper) tellDeciders(id ID) {
	m := Message{Kind: Unclaimed, Tx: id}
	if !s.cfg.Self.Stateless() {
		s.gate.post(s.cfg.Self.Log, &m, 0)
	}
	for p := range s.roster.Durable {
		if !p.Suspected && p.Supports(roster.Reservations) {
			s.gate.post(p.Log, &m, 0)
		}
	}
}

// resolve applies an outcome that is known to be the decision.
func (s *sweeper) resolve(k Key, outcome Outcome) {
	*s.orphans[k] = orphan{since: s.clock.now}
	s.resource.resolving[k] = true
	s.calls.add(Call{Op: opFor(outcome), Resource: s.resource.Name, Key: k, orphan: true})
}

// onReturned takes the end of a call that resolve has made.
func (s *sweeper) onReturned(k Key) {
	delete(s.resource.resolving, k)
	delete(s.orphans, k)
	if s.listing {
		s.stale[k] = true
	}
	if k.Log == s.cfg.Self.Log {
		s.counts.Orphans++
	} else {
		s.counts.Adoptions++
	}
	if s.adoptions.waiting() {
		s.at = s.clock.now
	}
}

// onAdopt takes a request to finish a lost member's branches.
func (s *sweeper) onAdopt(from Member, m *Message) {
	if !s.resource.Adoptable || m.Lost == s.cfg.Self.Log {
		return
	}
	news := s.adoptions.add(adoption{asker: from.Log, lostWork: lostWork{m.Lost, m.Tx}}, m.Verdict.Outcome)
	if news {
		s.hurry()
	}
}

// responsible reports whether this node is among the first that would see to a
// member's branches. Were every replica to look, each death would load the database.
func (s *sweeper) responsible(p Peer) bool {
	if p.Supports(roster.ResourceOffers) && !p.Offers.Has(roster.Serves(s.resource.Name)) {
		return false
	}
	all := s.roster.Adopters(s.resource.Name, p.Log, true)
	return slices.Index(all, s.cfg.Self.Log) < adoptersAsked
}

// reported lists the orphans that need an operator.
func (s *sweeper) reported() (keys []Key) {
	for k, o := range s.orphans {
		if o.reported {
			keys = append(keys, k)
		}
	}
	slices.SortFunc(keys, func(a, b Key) int {
		return cmp.Or(a.Tx.Compare(b.Tx), cmp.Compare(a.Log, b.Log), a.Branch-b.Branch)
	})
	return keys
}

// sweepers holds a sweeper for each resource that keeps prepared state itself.
type sweepers struct {
	parts sweeperParts
	list  []*sweeper
}

// add gives a resource a sweeper, if it needs one.
func (ss *sweepers) add(r *resource) {
	if r.Lister {
		ss.list = append(ss.list, &sweeper{sweeperParts: ss.parts, resource: r})
	}
}

func (ss *sweepers) remove(resource string) {
	ss.list = slices.DeleteFunc(ss.list, func(s *sweeper) bool { return s.resource.Name == resource })
}

// find returns a resource's sweeper, or nil.
func (ss *sweepers) find(resource string) *sweeper {
	for _, s := range ss.list {
		if s.resource.Name == resource {
			return s
		}
	}
	return nil
}

func (ss *sweepers) next() time.Duration {
	next := never
	for _, s := range ss.list {
		next = min(next, s.next())
	}
	return next
}

func (ss *sweepers) advance() {
	for _, s := range ss.list {
		s.advance()
	}
}

// listAll has every resource listed as soon as it can be.
func (ss *sweepers) listAll() {
	for _, s := range ss.list {
		s.at = s.clock.now
	}
}

// onPeer takes news of a member, and whether it has just come under suspicion.
func (ss *sweepers) onPeer(p Peer, suspicion bool) {
	mayHaveLeftBranches := suspicion && !p.Drained()
	mayKnowOutcomes := !p.Suspected && !p.Stateless()
	for _, s := range ss.list {
		switch {
		case mayHaveLeftBranches && s.responsible(p):
			s.hurry()
		case mayKnowOutcomes && len(s.orphans) > 0:
			s.at = s.clock.now
		}
	}
}

// wouldDisown reports whether this node is among the first to end a member's unprepared work.
func (ss *sweepers) wouldDisown(p Peer) bool {
	return slices.ContainsFunc(ss.list, func(s *sweeper) bool { return s.resource.Adoptable && s.responsible(p) })
}

// disown has a lost member's unprepared work ended, and looks for what it has prepared.
func (ss *sweepers) disown(p Peer) {
	for _, s := range ss.list {
		if s.resource.Adoptable && s.resource.recovered && s.responsible(p) {
			s.calls.add(Call{Op: OpDisown, Resource: s.resource.Name, Key: Key{Log: p.Log}})
			s.hurry()
		}
	}
}

// orphaned reports whether a sweep has found a branch of a transaction, and no outcome for it.
func (ss *sweepers) orphaned(id ID) bool {
	for _, s := range ss.list {
		for k := range s.orphans {
			if k.Tx == id {
				return true
			}
		}
	}
	return false
}
