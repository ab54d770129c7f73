package protocol

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/internal/protocol/roster"
)

var errMajorityReached = errors.New("a majority of its deciders can be reached, and will decide it")

// forcer decides a transaction by an operator's word, on the evidence of a
// thorough query. It is the one act that can split an outcome: deciders that are
// thought lost may have chosen otherwise. So it refuses whenever the evidence
// shows a better way, or shows the operator to be wrong.
type forcer struct {
	cfg       *Config
	log       *logWriter
	gate      *gate
	txs       *table
	roster    *roster.Roster
	evictions *evictions
	floors    *floors
	sweepers  *sweepers
	driver    *driver
}

// force returns the number of the record that makes the act durable.
func (f *forcer) force(r *Report, outcome Outcome, reason string) (uint64, error) {
	v := Abort(Forced, f.cfg.Self.Name, "", reason)
	v.Outcome = outcome

	t := f.txs.find(r.Tx)
	desc, _ := r.Pooled()
	known := r.Verdict.Outcome
	if t != nil && t.decided() {
		known = t.verdict.Outcome
	}
	stub := t != nil && t.desc.IsStub()
	noRecord := (t == nil || t.missed() || stub) && desc == nil
	switch {
	case known.Final() && known != outcome:
		return 0, errors.New("that would contradict its known outcome")
	case known.Final():
		return 0, errors.New("it already has that outcome")
	case t != nil && t.asDecider.forcing != nil:
		return 0, errors.New("it is being forced already")
	case noRecord && r.stub != nil && canBeDecided(r.stub, r):
		return 0, errMajorityReached
	case noRecord && known == Unknown && f.sweepers.orphaned(r.Tx):
		return f.forceOrphan(r.Tx, v)
	case t != nil && t.missed():
		return 0, errors.New("it is finished, and every participant has applied its outcome: there is nothing to force")
	case stub && noRecord && outcome == Committed:
		return 0, errors.New("no member that can be reached knows its participants, so there is no evidence that they voted Yes")
	case stub && noRecord:
	case t == nil || stub || desc == nil:
		return 0, errors.New("this node holds no record of it: use one that does")
	case f.cfg.Self.Stateless():
		return 0, errors.New("this node has no disk to record that on: use one of its deciders")
	case canBeDecided(t.desc, r):
		return 0, errMajorityReached
	}
	if outcome == Committed {
		if err := checkEveryYes(r); err != nil {
			return 0, err
		}
	}
	// The act takes effect only once it is on disk. It then spreads as any decision does.
	t.asDecider.forcing = &v
	t.hold = f.log.writeAbout(t, &Record{Kind: DecisionRecord, Verdict: v}, forced)
	f.gate.send(t, t.self, &Message{Kind: Decided, Verdict: v})
	return t.hold, nil
}

// canBeDecided reports whether the members that have answered are enough to end a transaction.
func canBeDecided(d *Descriptor, r *Report) bool {
	reached := 0
	away := len(d.participants)
	restarted := false
	for _, e := range r.Evidence {
		i := d.index(e.Node.Log)
		if d.Rank(i) >= 0 {
			reached++
			restarted = restarted || e.Node != d.Members[i]
		}
		if d.Participates(i) {
			away--
		}
	}
	// In one-write mode even a majority can wait for a lost participant, if one of it has restarted.
	stuck := d.OneWrite && away > 0 && restarted
	return d.isMajority(reached) && !stuck
}

// checkEveryYes requires evidence that every participant voted Yes.
func checkEveryYes(r *Report) error {
	for _, e := range r.Evidence {
		// Commit is accepted only where every Yes has been seen.
		if e.Accepted.Valid && !e.Accepted.Choice.Quit() {
			return nil
		}
	}
	desc, marks := r.Pooled()
	for _, p := range desc.participants {
		if marks[p]&VotedYes == 0 {
			return fmt.Errorf("there is no evidence that node %q voted Yes", desc.Members[p].Name)
		}
	}
	return nil
}

// forceOrphan gives an outcome to a transaction that nobody remembers. The
// durable members are told, for the sake of its branches in other databases.
func (f *forcer) forceOrphan(id ID, v Verdict) (uint64, error) {
	if countSeats(f.cfg, f.roster).live == 0 {
		return 0, errors.New("no member with a disk is up to record that on")
	}
	f.evictions.keepFor(0, id, v)
	f.floors.buryOne(id)
	f.driver.recall(id)
	record := f.log.flush()
	for p := range f.roster.Durable {
		if !p.Suspected {
			f.gate.post(p.Log, &Message{Kind: Handoff, Rare: &Rare{Records: []Record{keptRecord(id, v, 0)}}}, record)
		}
	}
	return record, nil
}
