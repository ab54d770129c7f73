package protocol

import (
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/qc"
)

// Mark is a set of facts about a participant.
type Mark uint8

// The numbers are part of the wire format.
const (
	VotedYes Mark = 1 << iota
	HasApplied
	IsDone
)

// tx is this node's record of one transaction.
type tx struct {
	id    ID
	desc  *Descriptor
	self  int    // index in desc.Members
	marks []Mark // by member

	fs      failsignal.Signal
	qc      qc.Instance[Outcome]
	verdict Verdict  // the decision
	forced  *Verdict // an operator's, on its way to the disk

	// As a participant.
	branches []branch
	trace    []byte
	asked    bool // the payloads have come
	vote     Verdict
	order    uint64 // of the vote among this node's
	applied  bool

	// As the origin, in the boot that began it.
	payloads [][]byte // by branch, until the decision
	stage    Stage

	logged bool   // its descriptor is in the log
	hold   uint64 // the record that its messages wait for

	born, retryAt, ballotAt, wake time.Duration
	retries                       int
	tried, led                    quiescent.Mark // at the last retry and the last ballot
	slot                          int            // in Node.timers
}

// open makes the record of a transaction that this node is a member of.
func (n *Node) open(id ID, d *Descriptor) *tx {
	t := &tx{
		id: id, desc: d, self: d.index(n.cfg.Self.Log), marks: make([]Mark, len(d.Members)),
		fs:   failsignal.New(n.now + d.Timeout),
		born: n.now, retryAt: n.now + n.cfg.Retry, ballotAt: never,
	}
	for i, s := range d.Branches {
		if s.Member == t.self {
			t.branches = append(t.branches, branch{index: i, resource: n.resources[s.Resource]})
		}
	}
	n.startQC(t, qc.State[Outcome]{})
	n.txs.add(t)
	n.watch(t)
	return t
}

func (n *Node) startQC(t *tx, saved qc.State[Outcome]) {
	var err error
	t.qc, err = qc.New(qc.Config{
		Self: t.self, Deciders: t.desc.Deciders,
		Patience: n.cfg.Patience, Seed: n.cfg.Seed + t.id.Seq<<32,
		// Only the boot that the descriptor names may skip the force, so
		// every other boot knows that it may have lost an acceptance.
		Volatile: t.desc.OneWrite && n.named(t),
		Amnesiac: t.desc.OneWrite && !n.named(t),
	}, saved)
	if err != nil {
		n.halt("transaction %v: %w", t.id, err)
	}
}

// named reports whether t's descriptor names this very boot.
func (n *Node) named(t *tx) bool { return t.desc.Members[t.self].Boot == n.cfg.Self.Boot }

// began reports whether this boot is t's origin.
func (n *Node) began(t *tx) bool { return t.id.Boot == n.cfg.Self.Boot }

func (t *tx) decided() bool     { return t.verdict.Outcome.Final() }
func (t *tx) decider() bool     { return t.self < t.desc.Deciders }
func (t *tx) participant() bool { return len(t.branches) > 0 }
func (t *tx) voted() bool       { return t.vote.Outcome.Final() }
func (t *tx) votedYes() bool    { return t.vote.Outcome == Committed }

func (t *tx) mark(member int, m Mark)     { t.marks[member] |= m }
func (t *tx) has(member int, m Mark) bool { return t.marks[member]&m != 0 }

// lacking returns the first participant without a mark, or -1.
func (t *tx) lacking(m Mark) int {
	for _, p := range t.desc.participants {
		if !t.has(p, m) {
			return p
		}
	}
	return -1
}

// log appends a record about t and returns its number.
func (n *Node) log(t *tx, r Record, u urgency) uint64 {
	r.Tx = t.id
	if !t.logged {
		r.Desc, t.logged = t.desc, true
	}
	return n.write(r, u)
}

// send sends a message about t, behind the last record that t has to wait for.
func (n *Node) send(t *tx, member int, m Message) {
	m.Tx = t.id
	if m.Kind.carriesDescriptor() {
		m.Desc = t.desc
	}
	n.post(t.desc.Members[member].Log, &m, t.hold)
}

// sendFirst sends a message to the first count members, this node among them.
func (n *Node) sendFirst(t *tx, count int, m Message) {
	for member := range count {
		n.send(t, member, m)
	}
}
