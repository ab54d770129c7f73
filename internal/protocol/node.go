package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/query"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// Config is fixed for one boot. Every field must be set.
type Config struct {
	Self      Member
	Resources []string
	Seed      uint64

	// These go into the descriptors that this node makes.
	Faults        int
	AllowBlocking bool
	OneWrite      bool
	VoteTimeout   time.Duration

	Patience  time.Duration // see qc.Config
	Retry     time.Duration // the first wait before anything is sent again
	Linger    time.Duration // how long unforced records and floors wait for company
	Retention time.Duration

	// A resource with this many open branches, or bytes in them, votes No.
	MaxBacklog, MaxBacklogBytes int
}

// Counters count events since the start.
type Counters struct {
	Ballots     uint64 // led by this node
	Adopted     uint64 // promises that brought an earlier acceptance
	Duels       uint64 // rejections for a higher ballot
	Maybes      uint64 // promises from a decider that may have lost an acceptance
	Quits       uint64
	AfterForget uint64 // messages about forgotten transactions
	Suspicions  uint64
	Orphans     uint64 // resolved by the sweep
}

// Node is the state of one boot of one node.
type Node struct {
	cfg    Config
	now    time.Duration // since the start
	halted error
	counts Counters

	// Work, and the gate that holds it back.
	work             Work
	appended, synced uint64
	held             []held
	local            []Message
	qcOut            qc.Output[Outcome]

	// Transactions.
	seq       uint64 // the last counter given out
	votes     uint64 // orders this node's votes
	txs       table
	resources map[string]*resource
	planner   planner

	// What outlives them.
	archive   archive.Archive
	owedFloor map[uint64]bool // by log

	// The cluster.
	roster    roster.Roster
	evictions evictions
	queries   query.Set[inquiry]

	flushAt, floorAt, queryAt, evictAt, expireAt time.Duration
}

// Receive takes a message from a member.
func (n *Node) Receive(from Member, m *Message) {
	if n.halted != nil || n.evictions.has(from.Log) {
		return
	}
	switch m.Kind {
	case Floor:
		n.onFloor(from, m)
	case Query:
		n.post(from.Log, n.answer(m), 0)
	case Answer:
		n.onAnswer(from, m)
	case Evictions:
		n.onEvictions(from, m)
	case Noted:
		n.onNoted(from, m)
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
	sender := t.desc.index(from.Log)
	if sender < 0 {
		return
	}
	switch m.Kind {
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
		n.onDecided(t, sender, m.Verdict)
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
