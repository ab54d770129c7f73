package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
)

// Branch is a caller's request for one branch.
type Branch struct {
	Node, Resource string
	Payload        []byte
}

// Proposal is a transaction as its caller gives it, within the limits of the formats.
type Proposal struct {
	Tx       ID
	Branches []Branch
	Trace    []byte
	Timeout  time.Duration
	Patient  bool // the caller will not wait for the outcome to be applied, unless it calls Await
	Early    bool // the node has yet to try all its peers, and the caller can wait
}

// Refusal says why a proposal cannot be sent.
type Refusal struct {
	Verdict
	Wait bool // a member that has not been seen yet could change the answer
}

// Begun reports how many IDs the host has given out, counting from 1. Until a
// Submit of one succeeds, or it is withdrawn, it is an exception to this boot's floor.
func (n *Node) Begun(count uint64) {
	if n.begun = count; !n.estate.draining {
		n.unsent, n.welcome = n.unsent+int(count-n.welcome), count
	}
}

// sent notes that an ID has been submitted or withdrawn.
func (n *Node) sent(id ID) {
	if id.Seq <= n.welcome {
		n.unsent--
	}
}

// Begin gives out the next ID, for a host that does not count them itself.
func (n *Node) Begin() ID {
	n.Begun(n.begun + 1)
	return ID{Boot: n.cfg.Self.Boot, Seq: n.begun}
}

// Submit fixes the descriptor and sends each participant its payloads. From
// here on the origin is one member among others (rule 1). After a Refusal
// nothing has happened, and the caller may try again or Withdraw.
func (n *Node) Submit(p Proposal) *Refusal {
	d, refusal := n.planner.plan(&p)
	if d == nil {
		return refusal
	}
	n.sent(p.Tx)
	t := n.open(p.Tx, d)
	t.trace, t.patient = p.Trace, p.Patient
	t.payloads = make([][]byte, len(p.Branches))
	for i, b := range p.Branches {
		t.payloads[i] = b.Payload
	}
	for _, member := range t.desc.participants {
		n.sendPrepare(t, member)
	}
	// Witnesses hear now, or a branch that is prepared just before all who know
	// of it die could never be ended.
	news := Message{Kind: Enlist}
	if t.outdated {
		news.Kind = Ask
	}
	for _, member := range d.deciders {
		if member != origin && !d.Participates(member) {
			n.send(t, member, &news)
		}
	}
	if !t.wide && d.Deciders > 1 {
		n.spares.start(t)
	}
	n.progress(t)
	return nil
}

// Withdraw ends a transaction that was never submitted, which only this boot
// could have done. Those of the given branches that can be reached are told,
// since work may have been done for them under the ID. The verdict is an
// abort, unless the transaction has no branch at all.
func (n *Node) Withdraw(id ID, branches []Branch, why Verdict) {
	n.sent(id)
	d := n.planner.planWithdrawal(branches)
	if d == nil {
		n.archive.Retain(archive.Usual, id, why, n.now)
		n.write(Record{Kind: OutcomeRecord, Tx: id, Verdict: why}, soon)
		n.floors.buryOne(id)
		n.work.Notices = append(n.work.Notices, Notice{id, StageApplied, why})
		return
	}
	t := n.open(id, d)
	n.decide(t, why)
	n.sendFirst(t, len(d.Members), &Message{Kind: Decided, Verdict: why})
	n.progress(t)
}

func (n *Node) sendPrepare(t *tx, member int) {
	if t.payloads == nil {
		return
	}
	m := Message{Kind: Prepare, Trace: t.trace}
	for i, s := range t.desc.Branches {
		switch {
		case s.Member != member:
		case m.Payloads == nil:
			m.Payloads = t.payloads[i : i+1 : i+1]
		default:
			m.Payloads = append(m.Payloads, t.payloads[i])
		}
	}
	n.send(t, member, &m)
}

// tell brings the decision to the participants, whom acceptances may not reach.
func (n *Node) tell(t *tx) {
	m := Message{Kind: Decided, Verdict: t.verdict}
	if t.patient && !t.outdated {
		m.Token = 1
	}
	for _, p := range t.desc.participants {
		if p != origin && !t.has(p, HasApplied) {
			n.send(t, p, &m)
		}
	}
}

// Await says that the caller of a Patient proposal waits for it to be applied after all.
func (n *Node) Await(id ID) {
	if t := n.txs.find(id); t != nil && t.patient {
		if t.patient = false; t.decided() {
			n.tell(t)
		}
	}
}

// notify tells the caller how far a decided transaction has come.
func (n *Node) notify(t *tx) {
	if !n.began(t) {
		return
	}
	stage := StageApplied
	for _, p := range t.desc.participants {
		if t.has(p, HasApplied) {
			continue
		}
		if stage = StageSettled; n.roster.Trusted(t.desc.Members[p]) {
			stage = StageDecided
			break
		}
	}
	n.reach(t, stage)
}

func (n *Node) reach(t *tx, stage Stage) {
	if stage > t.stage {
		t.stage = stage
		n.work.Notices = append(n.work.Notices, Notice{t.id, stage, t.verdict})
	}
}
