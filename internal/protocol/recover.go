package protocol

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// recovery builds a node's state from its log, and a shorter log from its state
// (checkpoint.go). The two are inverses: whatever one learns to keep, the other
// has to learn too.
type recovery struct {
	cfg          *Config
	clock        *clock
	log          *logWriter
	txs          *table
	roster       *roster.Roster
	archive      *archive.Archive
	catalog      *catalog
	evictions    *evictions
	floors       *floors
	reservations *reservations
	participant  *participant
	decider      *decider
	learner      *learner
	forgetter    *forgetter
	driver       *driver
}

// restore reads the log, and takes up each transaction where it was left.
func (r *recovery) restore(log []Record) error {
	for i := range log {
		if err := r.replay(&log[i]); err != nil {
			return fmt.Errorf("record %d of the log, about transaction %v: %w", i+1, log[i].Tx, err)
		}
	}
	if r.evictions.has(r.cfg.Self.Log) {
		return ErrEvicted
	}
	r.log.raiseVersion(firstLogVersion)
	r.txs.dropViews()
	r.archive.DropNews() // They came from the log.
	for t := range r.txs.all {
		if r.archive.Finished(t.id) && r.forgetter.finished(t) {
			r.txs.remove(t)
		}
	}
	if err := r.catalog.recoverAtStart(); err != nil {
		return err
	}
	r.txs.each(r.resume)
	return nil
}

// resume takes up a transaction that the log has left open.
func (r *recovery) resume(t *tx) {
	if t.votedYes() && t.isDecider() {
		t.mark(t.self, VotedYes)
	}
	r.learner.recall(t)
	// Gossip tells nothing of the stateless members that died meanwhile.
	for _, m := range t.desc.Members {
		if m.Stateless() && !t.decided() {
			r.roster.Expect(m)
		}
	}
	r.driver.revisit(t)
}

func (r *recovery) replay(rec *Record) error {
	switch rec.Kind {
	case FormatRecord:
		r.log.noteVersion(uint8(rec.Tx.Seq))
	case ReservationRecord:
		r.reservations.replay(rec)
	case FloorRecord:
		r.archive.Bury(rec.Tx.Boot, rec.Runs...)
		r.reservations.dropFinished(rec.Tx.Boot)
	case OutcomeRecord:
		r.archive.Retain(archive.Usual, rec.Tx, rec.Verdict, 0)
	case AdoptedRecord:
		r.archive.Retain(archive.Adopted, rec.Tx, rec.Verdict, 0)
	case EndingsRecord:
		r.floors.retain(rec.Tx.Boot, rec.Endings)
	case PageRecord, AdoptedPageRecord:
		r.archive.Merge(pageOf(rec, 0))
	case KeptRecord:
		r.archive.Keep(rec.Tx, rec.Verdict, rec.Peer.Log)
	case PeerRecord, LeftRecord, DrainedRecord:
		r.roster.Restore(peerOf(rec))
	case EvictionsRecord:
		for _, e := range rec.Evicted {
			r.evictions.note(e)
		}
	default:
		return r.replayTx(rec)
	}
	return nil
}

func (r *recovery) replayTx(rec *Record) error {
	t := r.txs.find(rec.Tx)
	if t == nil {
		if rec.Desc == nil || !rec.Desc.opensAt(r.cfg.Self.Log) {
			return errors.New("no descriptor names this log")
		}
		t = r.driver.open(rec.Tx, rec.Desc)
		t.logged = true
	}
	if t.completedBy(rec.Desc) {
		t = r.driver.complete(t, rec.Desc)
		t.logged = true
	}
	switch rec.Kind {
	case VoteRecord:
		return r.replayVote(t, rec)
	case StateRecord:
		r.decider.resume(t, rec.State)
		t.asDecider.enlisted = t.desc.enlists()
	case DecisionRecord:
		r.learner.learn(t, rec.Verdict)
	case AppliedRecord:
		t.setApplied()
		t.mark(t.self, IsDone)
	}
	return nil
}

func (r *recovery) replayVote(t *tx, rec *Record) error {
	r.participant.noteVote(t, rec.Verdict)
	t.trace = rec.Trace
	branches := t.asParticipant.branches
	if t.votedYes() && len(rec.Payloads) != len(branches) {
		return errors.New("its payloads do not fit its descriptor")
	}
	for i := range min(len(rec.Payloads), len(branches)) {
		branches[i].payload = rec.Payloads[i]
	}
	if t.settles(rec.Verdict) {
		r.learner.learn(t, rec.Verdict)
	}
	return nil
}
