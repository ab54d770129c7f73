package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

// history is the truth about one transaction, which no node sees whole.
type history struct {
	id       protocol.ID
	origin   *boot
	began    time.Duration
	branches []protocol.Branch
	refusers [maxHosts]bool // hosts whose resources will refuse it
	desc     *protocol.Descriptor

	withdrawn     bool
	onePhase      bool              // its one database has committed it, with no protocol
	prepareCalled bool              // for any of its branches
	refused       bool              // a resource has
	relieved      []*boot           // that have forgotten it on an adopter's word
	forced        bool              // an operator has
	outcome       protocol.Outcome  // the first that anyone held
	told          protocol.Stage    // to its caller
	mode          psi.Mode          // of the first Ψ to switch
	handedOn      time.Duration     // when a member that knew the outcome last drained
	stayedWith    []protocol.Member // the boots that knew the outcome, and drained with no recipient
	blocked       bool              // the protocol does not promise to end it now

	disks   []*onDisk
	ballots map[qc.Ballot]*ballot
}

// onDisk is what one log has synced about a transaction.
type onDisk struct {
	log       uint64
	vote      protocol.Outcome
	state     qc.State[protocol.Outcome]
	stateless bool // its vote is in its database, and nothing else is anywhere
	enlisted  bool // it has the descriptor
	kept      bool // the outcome, for an evicted log or for good
	decided   bool // it has had the outcome
}

// ballot is what one ballot put forward, and the deciders whose acceptance counts.
type ballot struct {
	choice qc.Choice[protocol.Outcome]
	by     psi.Set
}

func payload(id protocol.ID, branch int) string { return fmt.Sprint(id.Boot, id.Seq, branch) }

func (w *world) history(id protocol.ID) *history {
	tx := w.byID[id]
	if tx == nil {
		w.violate("integrity", "nobody began %v", id)
	}
	return tx
}

func (tx *history) disk(log uint64) *onDisk {
	for _, d := range tx.disks {
		if d.log == log {
			return d
		}
	}
	tx.disks = append(tx.disks, &onDisk{log: log})
	return tx.disks[len(tx.disks)-1]
}

// seat returns a log's index in the descriptor, or -1.
func (tx *history) seat(log uint64) int {
	return slices.IndexFunc(tx.desc.Members, func(m protocol.Member) bool { return m.Log == log })
}

// majority reports whether a condition holds of most deciders.
func (tx *history) majority(holds func(seat int, m protocol.Member) bool) bool {
	count := 0
	for i, m := range tx.desc.Members {
		if tx.desc.Rank(i) >= 0 && holds(i, m) {
			count++
		}
	}
	return 2*count > tx.desc.Deciders
}

// begin starts a transaction, with a branch for each of the seats.
func (w *world) begin(b *boot, seats []protocol.Branch) *history {
	tx := &history{origin: b, began: w.now, branches: seats, ballots: make(map[qc.Ballot]*ballot)}
	w.step(b, func() { tx.id = b.core.Begin() })
	for i := range seats {
		seats[i].Payload = []byte(payload(tx.id, i))
	}
	w.txs = append(w.txs, tx)
	w.byID[tx.id] = tx
	b.begun = append(b.begun, tx)
	return tx
}

func (w *world) submit(tx *history) {
	b := tx.origin
	patient := w.chance(0.3)
	if patient && w.chance(0.5) {
		w.after(w.lag(8*ms, 0), b, func() { w.step(b, func() { b.core.Await(tx.id) }) })
	}
	w.logf("%s submits %v to %v", b.name, tx.id, describeBranches(tx.branches))
	w.step(b, func() {
		r := b.core.Submit(protocol.Proposal{Tx: tx.id, Branches: tx.branches, Timeout: voteTimeout, Patient: patient})
		if r != nil {
			w.checkRefusal(b, r)
			tx.withdrawn = true
			b.core.Withdraw(tx.id, nil, r.Verdict, nil)
		}
		w.noteDescriptor(tx)
		w.checkSeats(tx)
		w.checkOneList(tx)
		w.checkAtOnce(tx)
	})
}

func (w *world) withdraw(tx *history) {
	b := tx.origin
	w.logf("%s withdraws %v", b.name, tx.id)
	tx.withdrawn = true
	w.step(b, func() {
		b.core.Withdraw(tx.id, tx.branches, protocol.Abort(protocol.Cancelled, "", "", ""), nil)
		w.noteDescriptor(tx)
	})
}

func (w *world) noteDescriptor(tx *history) {
	if s, open := tx.origin.core.Status().Transaction(tx.id); open {
		tx.desc = s.Desc
		w.logf("%v has %s", tx.id, describeDescriptor(s.Desc))
	}
}

func (w *world) noteDurable(log uint64, r *protocol.Record) {
	if r.Kind == protocol.ReservationRecord {
		w.noteReservationDurable(log, r)
		return
	}
	if r.Desc != nil && !r.Desc.IsStub() {
		w.history(r.Tx).disk(log).enlisted = true
	}
	switch r.Kind {
	case protocol.VoteRecord:
		w.history(r.Tx).disk(log).vote = r.Verdict.Outcome
	case protocol.DecisionRecord:
		w.history(r.Tx).disk(log).decided = true
	case protocol.KeptRecord:
		w.history(r.Tx).disk(log).kept = true
	case protocol.StateRecord:
		tx := w.history(r.Tx)
		tx.disk(log).state = r.State
		w.noteAcceptance(tx, log, r.State.Accepted)
	}
}

func (w *world) noteAcceptance(tx *history, log uint64, a qc.Acceptance[protocol.Outcome]) {
	if a.Valid {
		b := w.ballot(tx, a)
		b.by = b.by.With(tx.seat(log))
	}
}

func (w *world) ballot(tx *history, a qc.Acceptance[protocol.Outcome]) *ballot {
	b := tx.ballots[a.Ballot]
	if b == nil {
		b = &ballot{choice: a.Choice}
		tx.ballots[a.Ballot] = b
	}
	if b.choice != a.Choice {
		w.violate("agreement", "ballot %x of %v has two choices", a.Ballot, tx.id)
	}
	return b
}
