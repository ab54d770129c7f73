package protocol

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// maxOrphans bounds what one sweeper has in hand. The rest wait for a later listing.
const maxOrphans = 4096

// sweeper resolves the branches that one resource lists as prepared, and that
// no open transaction accounts for. It never guesses (rule 12). A listing may
// be stale, and keys that the library did not make are ignored.
type sweeper struct {
	*env
	*resource
	inquiries *inquiries

	at, pause time.Duration // when to list next, and the wait after that
	listing   bool
	stale     map[Key]bool // resolved since that listing began, and so it may still show them
	orphans   map[Key]*orphan
	adoptions adoptions
}

// orphan is a listed branch that has not been resolved.
type orphan struct {
	since    time.Duration // the first listing that showed it
	asking   bool
	reported bool
}

// hurry lists now, and then at growing intervals, since a Prepare can land late.
func (s *sweeper) hurry() { s.at, s.pause = s.now, s.cfg.Linger }

func (s *sweeper) next() time.Duration {
	if s.listing || !s.recovered {
		return never
	}
	return s.at
}

func (s *sweeper) advance() {
	if s.next() > s.now {
		return
	}
	s.listing, s.at, s.stale = true, never, make(map[Key]bool)
	s.adoptions.cover()
	s.work.Calls = append(s.work.Calls, Call{Op: OpList, Resource: s.Name})
}

func (s *sweeper) listed(texts []string) {
	s.listing = false
	if s.pause == 0 || s.pause > 4*s.cfg.VoteTimeout {
		s.pause = s.cfg.SweepInterval
	}
	s.at = min(s.at, s.now+min(s.pause, s.cfg.SweepInterval))
	s.pause = min(2*s.pause, s.cfg.SweepInterval)

	before := s.orphans
	s.orphans = make(map[Key]*orphan)
	for k, o := range before {
		if o.asking || s.resolving[k] {
			s.orphans[k] = o
		}
	}
	for _, text := range texts {
		if k, ok := ParseKey(text); ok {
			s.consider(k, before[k])
		}
	}
	for _, a := range s.adoptions.finished() {
		s.post(a.asker, &Message{Kind: Adopted, Tx: a.tx, Token: a.lost, Rare: &Rare{Name: s.Name}}, 0)
	}
}

// consider takes one listed key, and what the last listing made of it.
func (s *sweeper) consider(k Key, last *orphan) {
	own, outcome := k.Log == s.cfg.Self.Log, s.adoptions.claim(k)
	t := s.txs.find(k.Tx)
	switch {
	case s.resolving[k], s.stale[k], s.orphans[k] == nil && !outcome.Final() && len(s.orphans) >= maxOrphans:
		return
	case own && t != nil && !t.has(t.self, IsDone):
		return // in flight
	case !own && !outcome.Final() && s.roster.MayAnswer(k.Log):
		return // it sees to its own
	}
	o := cmp.Or(s.orphans[k], last, &orphan{since: s.now})
	s.orphans[k] = o
	known := s.archive.Verdict(k.Tx).Outcome
	switch {
	case outcome.Final() && !own:
		s.resolve(k, outcome)
	case o.asking:
	case own && known == Aborted:
		// Its Prepare landed after the Abort.
		s.resolve(k, Aborted)
	case own && known == Unknown && t == nil && !s.archive.Finished(k.Tx):
		// This boot would hold a record, so an earlier one prepared it. That
		// one logged no Yes, and no later one can (rule 3).
		s.resolve(k, Aborted)
	case own && last == nil:
		// The listing may be older than its Commit. The next one cannot be: the
		// branch has then come back, as when a standby is promoted.
		s.at = min(s.at, s.now+s.cfg.Retry)
	default:
		o.asking = true
		s.inquiries.ask(inquiry{purpose: forSweep, Report: Report{Tx: k.Tx}, name: s.Name, key: k})
	}
}

// onAnswer takes the cluster's word on a branch.
func (s *sweeper) onAnswer(k Key, outcome Outcome) {
	o := s.orphans[k]
	if o == nil || !o.asking {
		return
	}
	o.asking = false
	// Another cluster may use this database. It ends its branches about as soon
	// as this one would.
	patience := 2 * s.cfg.VoteTimeout
	switch {
	case outcome.Final():
		s.resolve(k, outcome)
	case outcome == Pending: // its deciders are at work on it
		o.reported = false
		s.at = min(s.at, s.now+max(s.now-o.since, s.cfg.Retry))
	case k.Log != s.cfg.Self.Log && s.now < o.since+patience:
		s.at = min(s.at, o.since+patience, s.now+max(s.now-o.since, s.cfg.Linger))
	default:
		o.reported = true
		s.alarm(Orphan, k.Tx, fmt.Sprintf("resource %q holds the prepared branch %v of transaction %v, and no reachable node can resolve it", s.Name, k, k.Tx))
	}
}

func (s *sweeper) resolve(k Key, outcome Outcome) {
	*s.orphans[k] = orphan{since: s.now}
	s.resolving[k] = true
	s.work.Calls = append(s.work.Calls, Call{Op: opFor(outcome), Resource: s.Name, Key: k, orphan: true})
}

func (s *sweeper) returned(k Key) {
	delete(s.resolving, k)
	if delete(s.orphans, k); s.listing {
		s.stale[k] = true
	}
	if k.Log == s.cfg.Self.Log {
		s.counts.Orphans++
	} else {
		s.counts.Adoptions++
	}
	if s.adoptions.waiting() {
		s.at = s.now
	}
}

// onAdopt takes a request to finish a lost member's branches.
func (s *sweeper) onAdopt(from Member, m *Message) {
	if s.Adoptable && m.Token != s.cfg.Self.Log && s.adoptions.add(adoption{from.Log, m.Token, m.Tx}, m.Verdict.Outcome) {
		s.hurry()
	}
}

// responsible reports whether this node is among the first that would see to a
// member's branches. Were every replica to look, each death would load the database.
func (s *sweeper) responsible(p Peer) bool {
	if p.Wire >= 2 && !p.Offers.Has(roster.Serves(s.Name)) {
		return false
	}
	all := s.roster.Adopters(s.Name, p.Log, true)
	return slices.Index(all, s.cfg.Self.Log) < adoptersAsked
}

// reported lists the orphans that need an operator.
func (s *sweeper) reported() (keys []Key) {
	for k, o := range s.orphans {
		if o.reported {
			keys = append(keys, k)
		}
	}
	slices.SortFunc(keys, func(a, b Key) int { return cmp.Or(a.Tx.Compare(b.Tx), cmp.Compare(a.Log, b.Log), a.Branch-b.Branch) })
	return keys
}
