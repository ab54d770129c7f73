package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/pace"
	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// maxBackoff caps the doubling of Config.Retry.
const maxBackoff = 3

// pacing says how a record stands with the limit on the rate of retries. It
// starts again when the record is decided.
type pacing uint8

const (
	neverQueued pacing = iota // It has had at most its first retry, which is not limited.
	queued                    // A retry is due, and waits for its turn.
	wasQueued                 // It has had a turn, so its success earns others one.
)

// retryState is what the retrier keeps in each record.
type retryState struct {
	// at is when the next retry is due.
	at     time.Duration
	pacing pacing
	// everQueued says that a queue may still point to the record, which is then never reused.
	everQueued bool
	// backoff counts the retries since there was news of a member, and doubles the wait.
	backoff int
	// tries counts them since the record was opened, or decided.
	tries int
	// lastTry is the point among heartbeats of the last retry.
	lastTry quiescent.Mark
	// asking says that the cluster is being asked for the outcome.
	asking bool
	// search says how far the node has come in looking for an outcome that it has missed.
	search searchState
	// missedAt is when it found that it had.
	missedAt time.Duration
}

// retrier makes up for lost messages. Links keep nothing: what is sent again
// comes from the record, and goes only to members whose heartbeat counter has
// risen since the last try. So a dead member draws no traffic. After its first
// retry a record has to wait its turn, so traffic does not grow with what is stuck.
type retrier struct {
	cfg       *Config
	clock     *clock
	gate      *gate
	alarms    *alarms
	txs       *table
	roster    *roster.Roster
	catalog   *catalog
	evictions *evictions
	inquiries *inquiries
	floors    *floors
	decider   *decider

	// Each kind of record has a queue of its own, so that neither holds up the other.
	undecided, decided pace.Queue[*tx]
}

func (r *retrier) queueOf(t *tx) *pace.Queue[*tx] {
	if t.decided() {
		return &r.decided
	}
	return &r.undecided
}

func (r *retrier) next() time.Duration { return min(r.undecided.Next(), r.decided.Next()) }

// onDue takes a transaction whose time for a retry has come.
func (r *retrier) onDue(t *tx) {
	if t.retry.tries == 0 {
		r.retry(t)
		return
	}
	t.retry.at = never
	if t.retry.pacing != queued {
		t.retry.pacing = queued
		t.retry.everQueued = true
		r.queueOf(t).Push(t, t.retry.tries)
	}
}

// turns yields the transactions whose turn to be retried has come.
func (r *retrier) turns(yield func(*tx) bool) {
	for _, q := range [...]*pace.Queue[*tx]{&r.undecided, &r.decided} {
		for {
			t, ok := q.Pop(r.clock.now)
			if !ok {
				break
			}
			// A record stays in a queue when it is decided or forgotten.
			if t.entry.removed || r.queueOf(t) != q || r.alarms.err() != nil {
				q.Refund()
				continue
			}
			t.retry.pacing = wasQueued
			if !yield(t) {
				return
			}
		}
	}
}

// hurry brings t's next retry forward to now.
func (r *retrier) hurry(t *tx) {
	t.retry.backoff = 0
	t.retry.at = r.clock.now
	if t.missed() {
		t.retry.search = searchActive
	}
}

// onDecided starts t's retries afresh, since they now seek the participants' Done.
func (r *retrier) onDecided(t *tx) {
	if t.retry.pacing != neverQueued {
		r.undecided.Succeeded()
	}
	t.retry.pacing = neverQueued
	t.retry.backoff = 0
	t.retry.tries = 0
	t.retry.at = r.clock.now + r.waitForDone(t)
}

// waitForDone returns how long a record that has just been decided waits before it asks.
func (r *retrier) waitForDone(t *tx) time.Duration {
	switch {
	case t.fs.Red() && t.desc.stateless && t.isDecider():
		return 0 // Locks may be waiting for an adopter.
	case t.begunHere:
		return r.cfg.Retry
	case t.fs.Red():
		// The origin may be dead, so ask while those that can answer are still there.
		return 2 * r.cfg.Linger
	default:
		// The origin asks first. If it lives, its floor spares the others from asking.
		return 3 * r.cfg.Retry
	}
}

func (r *retrier) onForget(t *tx) {
	if t.retry.pacing != neverQueued {
		r.queueOf(t).Succeeded()
	}
}

// retry sends again whatever t is waiting for an answer to.
func (r *retrier) retry(t *tx) {
	t.retry.at = r.clock.now + r.cfg.Retry<<min(t.retry.backoff, maxBackoff)
	switch {
	case t.beyondBallots(r.roster):
		r.searchForOutcome(t)
	case !t.decided():
		r.seekDecision(t)
	default:
		hopeful := r.seekDone(t)
		if !hopeful {
			t.retry.at = never // Only news of a member can help.
		}
	}
	t.retry.lastTry = r.roster.Heartbeats.Mark()
	t.retry.backoff++
	t.retry.tries++
}

// showedLife reports whether another member's heartbeat counter has risen since t's last retry.
func (r *retrier) showedLife(t *tx, member int) bool {
	return member != t.self && r.roster.Heartbeats.Risen(t.desc.Members[member].Log, t.retry.lastTry)
}

// seekDecision repeats what this node has said, and asks others to do the same.
func (r *retrier) seekDecision(t *tx) {
	t.widen(r.gate)
	anyDeparted := false
	for member, m := range t.desc.Members {
		hasOurPayloads := member == origin && !t.hasPayloads()
		canHelp := t.isDecider() || t.desc.Rank(member) >= 0 || hasOurPayloads
		if canHelp && r.showedLife(t, member) {
			r.repeatTo(t, member)
			r.gate.send(t, member, &Message{Kind: Ask})
		}
		if !m.Stateless() && r.evictions.departed(m) {
			anyDeparted = true
		}
	}
	// One that has left has handed the outcome on, if it had it.
	if anyDeparted && t.retry.tries > 0 {
		r.askCluster(t)
	}
}

// askCluster asks every durable member for t's outcome, unless that is under way.
func (r *retrier) askCluster(t *tx) {
	if !t.retry.asking {
		t.retry.asking = true
		r.inquiries.ask(inquiry{purpose: forRecord, Report: Report{Tx: t.id}})
	}
}

// seekDone asks the participants for their Done. It reports whether any may yet come.
func (r *retrier) seekDone(t *tx) (hopeful bool) {
	askDeciders := false
	early := t.retry.backoff < maxBackoff
	for _, p := range t.desc.participants {
		m := t.desc.Members[p]
		switch {
		case p == t.self || !r.evictions.awaited(t, p):
		case r.roster.Trusted(m):
			hopeful = true
		case m.Stateless() && (t.isDecider() || !early):
			found := r.seekAdopters(t, p)
			hopeful = hopeful || found
		case early && (m.Stateless() || !t.begunHere):
			// The deciders may have had its Done. And they have the first chance
			// to find an adopter, as they can keep the outcome.
			askDeciders = true
			hopeful = true
		}
	}
	for member := range t.desc.Members {
		owesDone := t.desc.Participates(member) && r.evictions.awaited(t, member)
		mayHaveHeard := askDeciders && t.desc.Rank(member) >= 0
		// If the origin has finished, its answer saves asking the rest.
		mayHaveFinished := member == origin && t.retry.backoff == 0
		owesLogging := r.evictions.awaitsAbortLogged(t, member)
		if owesLogging && r.roster.Trusted(t.desc.Members[member]) {
			hopeful = true
		}
		worthAsking := owesDone || owesLogging || mayHaveHeard || mayHaveFinished
		if worthAsking && r.showedLife(t, member) {
			r.gate.send(t, member, &Message{Kind: Decided, Verdict: t.verdict})
		}
	}
	return hopeful
}

// onAsk answers another member's retry.
func (r *retrier) onAsk(t *tx, sender int) {
	if t.decided() {
		r.gate.send(t, sender, &Message{Kind: Decided, Verdict: t.verdict})
		return
	}
	t.widen(r.gate)
	r.repeatTo(t, sender)
	r.decider.repeat(t, sender)
}

// repeatTo repeats this node's Enlisted or its vote, or asks the origin for the
// payloads. Those can be large, so they are never sent again unasked.
func (r *retrier) repeatTo(t *tx, member int) {
	awaitsEnlisted := t.desc.Participates(member) && t.desc.Members[member].Stateless() && !t.has(member, VotedYes)
	if t.asDecider.enlisted && awaitsEnlisted {
		r.gate.send(t, member, &Message{Kind: Enlisted})
	}
	needsPayloads := t.isParticipant() && !t.voted() && !t.hasPayloads()
	switch {
	case t.voted() && t.desc.Rank(member) >= 0:
		r.gate.send(t, member, &Message{Kind: Vote, Verdict: t.asParticipant.vote})
	case needsPayloads && member == origin:
		r.gate.send(t, member, &Message{Kind: Want})
	}
}
