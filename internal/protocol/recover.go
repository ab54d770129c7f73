package protocol

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/query"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// Start starts a boot from the records in its log, which must all be on disk.
func Start(cfg Config, log []Record) (*Node, error) {
	n := &Node{
		cfg: cfg, roster: roster.New(cfg.Self), queries: query.New[inquiry](cfg.Self.Boot >> 1),
		resources: make(map[string]*resource), owedFloor: make(map[uint64]bool),
		flushAt: never, floorAt: never, queryAt: never,
	}
	for _, name := range cfg.Resources {
		n.resources[name] = &resource{name: name}
	}
	for i := range log {
		if err := n.replay(&log[i]); err != nil {
			return nil, fmt.Errorf("record %d of the log, about transaction %v: %w", i+1, log[i].Tx, err)
		}
	}
	if n.evictions.has(cfg.Self.Log) {
		return nil, ErrEvicted
	}
	n.txs.each(func(t *tx) {
		if n.archive.Finished(t.id) && n.finished(t) {
			n.txs.remove(t)
		}
	})
	if err := n.recoverResources(); err != nil {
		return nil, err
	}
	n.txs.each(func(t *tx) {
		if t.votedYes() && t.decider() {
			t.mark(t.self, VotedYes)
		}
		n.watch(t)
		n.hurry(t)
		n.progress(t)
	})
	return n, n.halted
}

func (n *Node) replay(r *Record) error {
	switch r.Kind {
	case FloorRecord:
		n.archive.Merge(r.Tx.Boot, r.Runs)
		n.archive.Changed()
	case OutcomeRecord:
		n.archive.Retain(r.Tx, r.Verdict, 0)
	case PageRecord:
		n.archive.AddPage(archive.Page{First: r.Tx, Cells: r.Cells, Written: -r.Age})
	case KeptRecord:
		n.archive.Keep(r.Tx, archive.Kept{Verdict: r.Verdict, Log: r.Peer.Log})
	case PeerRecord:
		n.roster.Restore(*r.Peer)
	case LeftRecord:
		n.roster.Dismiss(r.Peer.Log)
	case EvictionsRecord:
		for _, e := range r.Evicted {
			n.noteEviction(e)
		}
	default:
		return n.replayTx(r)
	}
	return nil
}

func (n *Node) replayTx(r *Record) error {
	t := n.txs.find(r.Tx)
	if t == nil {
		if r.Desc == nil || r.Desc.index(n.cfg.Self.Log) < 0 {
			return errors.New("no descriptor names this log")
		}
		t = n.open(r.Tx, r.Desc)
		t.logged = true
	}
	switch r.Kind {
	case VoteRecord:
		n.votes++
		t.vote, t.order, t.trace = r.Verdict, n.votes, r.Trace
		if t.votedYes() && len(r.Payloads) != len(t.branches) {
			return errors.New("its payloads do not fit its descriptor")
		}
		for i := range min(len(r.Payloads), len(t.branches)) {
			t.branches[i].payload = r.Payloads[i]
		}
		if t.settles(t.vote) {
			n.learn(t, t.vote)
		}
	case StateRecord:
		n.startQC(t, r.State)
	case DecisionRecord:
		n.learn(t, r.Verdict)
	case AppliedRecord:
		t.setApplied()
		t.mark(t.self, IsDone)
	}
	return nil
}

// recoverResources hands each resource the branches whose locks it must take again.
func (n *Node) recoverResources() error {
	open := make(map[*resource][]Call)
	for _, t := range n.txs.inVoteOrder() {
		for i := range t.branches {
			switch b := &t.branches[i]; {
			case !t.votedYes() || t.applied:
			case b.resource == nil:
				return fmt.Errorf("the log holds an open branch of resource %q (transaction %v), which is not configured",
					t.desc.Branches[b.index].Resource, t.id)
			case t.verdict.Outcome != Aborted:
				b.count()
				open[b.resource] = append(open[b.resource], n.callFor(t, b, OpRecover))
			}
		}
	}
	for _, name := range n.cfg.Resources {
		n.work.Calls = append(n.work.Calls, Call{Op: OpRecover, Resource: name, Open: open[n.resources[name]]})
	}
	return nil
}

// Checkpoint gives records that can replace the whole log, in one atomic
// write. Call it only after carrying out all Work. Tombstones and the
// deletion of what they stand for thus reach the disk together (rule 6).
func (n *Node) Checkpoint(emit func(*Record)) {
	for p := range n.roster.All() {
		r := peerRecord(p)
		emit(&r)
	}
	if table := n.evictions.Table(); len(table) > 0 {
		emit(&Record{Kind: EvictionsRecord, Evicted: table})
	}
	for _, boot := range n.archive.Boots() {
		emit(&Record{Kind: FloorRecord, Tx: ID{Boot: boot}, Runs: n.archive.Floor(boot)})
	}
	for p := range n.archive.Pages {
		emit(&Record{Kind: PageRecord, Tx: p.First, Cells: p.Cells, Age: n.now - p.Written})
	}
	for id, k := range n.archive.AllKept {
		r := keptRecord(id, k)
		emit(&r)
	}
	for _, t := range n.txs.inVoteOrder() {
		t.checkpoint(emit)
	}
}

func (t *tx) checkpoint(emit func(*Record)) {
	t.logged = false
	add := func(r Record) {
		if r.Tx = t.id; !t.logged {
			r.Desc, t.logged = t.desc, true
		}
		emit(&r)
	}
	if t.voted() && !t.applied {
		add(t.voteRecord())
	}
	if t.decided() {
		add(Record{Kind: DecisionRecord, Verdict: t.verdict})
	} else if t.forced != nil {
		add(Record{Kind: DecisionRecord, Verdict: *t.forced})
	} else if s := t.qc.State(); s != (qc.State[Outcome]{}) {
		add(Record{Kind: StateRecord, State: s})
	}
	if t.applied {
		add(Record{Kind: AppliedRecord})
	}
}
