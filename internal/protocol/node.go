package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/pace"
	"github.com/nbac/nbac/internal/protocol/query"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// Node is the state of one boot of one node.
type Node struct {
	*env

	votes   uint64 // orders this node's votes
	qcOut   qc.Output[Outcome]
	retries [2]pace.Queue[*tx] // of the undecided, and of the decided

	planner   planner
	spares    stopwatch
	tallies   tallies
	floors    floors
	inquiries inquiries
	sweepers  []*sweeper
	catalog   catalog
	evictions evictions
	estate    estate
	hearsay   hearsay
	slowWatch slowWatch
	disowner  disowner

	tendAt, expireAt time.Duration
}

// Receive takes a message from a member.
func (n *Node) Receive(from Member, m *Message) {
	if n.halted != nil || n.estate.settled || n.evictions.has(from.Log) {
		return
	}
	switch m.Kind {
	case Floor:
		n.onFloor(from, m)
	case Behind:
		n.floors.rewind(from, m.Token)
	case Query, Seek:
		n.inquiries.onQuestion(from, m)
	case Answer, Found:
		n.inquiries.onAnswer(from, m)
	case Evictions:
		n.post(from.Log, &Message{Kind: EvictionsAck, Token: m.Token}, n.Evict(m.Evicted...))
	case EvictionsAck:
		if n.evictions.onNoted(from, m.Token) {
			n.txs.each(n.progress)
		}
	case Adopt:
		if s := n.sweeper(m.Name); s != nil {
			s.onAdopt(from, m)
		}
	case Handoff:
		n.estate.inherit(from, m)
	case HandoffAck:
		n.estate.onInherited(from, m.Token)
	case RosterQuery:
		n.hearsay.onWho(from)
	case RosterAnswer:
		for _, p := range n.hearsay.onMissing(from, m) {
			n.reconsider(p)
		}
	case Applied, Done:
		if m.Runs == nil {
			n.route(from, m)
		}
		for t := range n.txs.within(m.Tx.Boot, m.Runs) {
			n.handle(t, from, m)
		}
	default:
		n.route(from, m)
	}
}

// route finds or makes the record that a message is about.
func (n *Node) route(from Member, m *Message) {
	t := n.txs.find(m.Tx)
	if t == nil {
		if n.archive.Finished(m.Tx) { // rule 6
			n.onLate(from, m)
			return
		}
		if m.Desc == nil || m.Desc.index(n.cfg.Self.Log) < 0 { // rule 7
			return
		}
		t = n.open(m.Tx, m.Desc)
	}
	n.handle(t, from, m)
}

func (n *Node) handle(t *tx, from Member, m *Message) {
	sender := t.desc.index(from.Log)
	if m.Kind == Adopted { // an adopter need not be a member
		t.onAdopted(m.Token, m.Name)
	} else if sender < 0 {
		return
	}
	switch m.Kind {
	case Enlisted:
		t.mark(sender, enlisted)
	case Prepare:
		n.onPrepare(t, m)
	case Vote:
		n.onVote(t, sender, m.Verdict)
	case Consensus:
		n.onConsensus(t, sender, m.QC)
	case Ask:
		n.onAsk(t, sender)
	case Want:
		n.sendPrepare(t, sender)
	case Decided:
		n.onDecided(t, sender, m)
	case Applied:
		t.mark(sender, HasApplied)
	case Done:
		n.onDone(t, sender)
	case Finished:
		n.onFinished(t, sender, m.Verdict)
	}
	n.progress(t)
}

// progress takes every step that t's state allows. Each event that touches a
// transaction ends here, so no handler has to know what it has unblocked.
func (n *Node) progress(t *tx) {
	if !t.decided() {
		n.enlist(t)
		n.prepare(t)
		n.propose(t)
		n.conclude(t)
	}
	if t.decided() {
		n.apply(t)
		n.notify(t)
	}
	if n.finished(t) {
		n.forget(t)
		return
	}
	n.schedule(t)
}

func newNode(cfg Config) *Node {
	e := &env{cfg: cfg, flushAt: never, resources: make(map[string]*resource), roster: roster.New(roster.Config{
		Self: cfg.Self, Seats: 2*cfg.Faults + 1, Grace: 4 * cfg.Retry, Memory: 120 * cfg.Retry,
	})}
	n := &Node{env: e, planner: planner{env: e}}
	n.retries[0].Period, n.retries[1].Period = cfg.Retry, cfg.Retry
	n.floors = floors{env: e, at: never, members: make(map[uint64]*follower)}
	n.spares = stopwatch{least: cfg.Patience / 2, most: cfg.Retry}
	n.slowWatch = slowWatch{env: e}
	n.tallies = tallies{env: e, at: never}
	n.evictions = evictions{env: e, names: make(map[uint64]string)}
	// Tokens start at random, so that an answer to an earlier boot fits no question.
	n.inquiries = inquiries{env: e, evictions: &n.evictions, at: never, open: query.New[inquiry](cfg.Self.Boot >> 1)}
	n.estate = estate{env: e, evictions: &n.evictions, first: cfg.Self.Boot >> 1}
	n.hearsay = hearsay{env: e, evictions: &n.evictions, at: never}
	for _, r := range cfg.Resources {
		n.install(r)
	}
	return n
}
