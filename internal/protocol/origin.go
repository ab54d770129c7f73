package protocol

import (
	"fmt"
	"slices"
	"time"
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
}

// Refusal says why a proposal cannot be sent.
type Refusal struct {
	Verdict
	Wait bool // a member that has not been seen yet could change the answer
}

// planner is memory that plans share.
type planner struct {
	draft       Descriptor
	encoded     []byte
	descriptors descriptors
}

// Begin gives out an ID. Until a Submit of it succeeds, or it is withdrawn,
// it is an exception to this boot's floor.
func (n *Node) Begin() ID {
	n.seq++
	return ID{Boot: n.cfg.Self.Boot, Seq: n.seq}
}

// Submit fixes the descriptor and sends each participant its payloads. From
// here on the origin is one decider among others (rule 1). After a Refusal
// nothing has happened, and the caller may try again or Withdraw.
func (n *Node) Submit(p Proposal) *Refusal {
	d := n.draft(p.Timeout)
	d.OneWrite = n.cfg.OneWrite
	for _, b := range p.Branches {
		if r := n.seat(d, b); r != nil {
			return r
		}
	}
	if r := n.chooseDeciders(d); r != nil {
		return r
	}
	t := n.openDraft(p.Tx)
	if t == nil {
		return nil
	}
	t.trace = p.Trace
	t.payloads = make([][]byte, len(p.Branches))
	for i, b := range p.Branches {
		t.payloads[i] = b.Payload
	}
	for _, member := range t.desc.participants {
		n.sendPrepare(t, member)
	}
	n.progress(t)
	return nil
}

// Withdraw ends a transaction that was never submitted, which only this boot
// could have done. Those of the given branches that can be reached are told,
// since work may have been done for them under the ID. The verdict is an
// abort, unless the transaction has no branch at all.
func (n *Node) Withdraw(id ID, branches []Branch, why Verdict) {
	d := n.draft(n.cfg.VoteTimeout)
	for _, b := range branches {
		_ = n.seat(d, b) // one that cannot be seated is left out
	}
	if len(d.Branches) == 0 {
		n.archive.Retain(id, why, n.now)
		n.write(Record{Kind: OutcomeRecord, Tx: id, Verdict: why}, soon)
		n.bury(id)
		n.work.Notices = append(n.work.Notices, Notice{id, StageApplied, why})
		return
	}
	if t := n.openDraft(id); t != nil {
		n.decide(t, why)
		n.sendFirst(t, len(t.desc.Members), Message{Kind: Decided, Verdict: why})
		n.progress(t)
	}
}

func (n *Node) draft(timeout time.Duration) *Descriptor {
	d := &n.planner.draft
	*d = Descriptor{Members: append(d.Members[:0], n.cfg.Self), Deciders: 1, Branches: d.Branches[:0], Timeout: timeout}
	return d
}

// openDraft passes the draft through its encoding, so that the origin holds
// exactly what the others will.
func (n *Node) openDraft(id ID) *tx {
	p := &n.planner
	p.encoded = p.draft.appendTo(p.encoded[:0])
	d, err := p.descriptors.get(p.encoded)
	if err != nil {
		n.halt("transaction %v: %w", id, err)
		return nil
	}
	return n.open(id, d)
}

// seat adds a branch, and its node if that is new.
func (n *Node) seat(d *Descriptor, b Branch) *Refusal {
	member := slices.IndexFunc(d.Members, func(m Member) bool { return m.Name == b.Node })
	if member == origin && n.resources[b.Resource] == nil {
		return &Refusal{Verdict: Abort(UnknownResource, b.Node, b.Resource, "")}
	}
	if member < 0 {
		switch p, known := n.roster.Named(b.Node); {
		case !known:
			return &Refusal{Abort(UnknownNode, b.Node, "", ""), true}
		case p.Suspected:
			return &Refusal{Abort(Suspected, b.Node, "", ""), n.roster.Expected(p.Name)}
		case p.Leaving:
			return &Refusal{Verdict: Abort(Unavailable, b.Node, "", "the node is draining")}
		default:
			member, d.Members = len(d.Members), append(d.Members, p.Member)
		}
	}
	d.Branches = append(d.Branches, Seat{member, b.Resource})
	return nil
}

// seats returns the number of deciders that a new transaction needs.
func (n *Node) seats() int {
	seats := 2*n.cfg.Faults + 1
	if n.cfg.AllowBlocking {
		// An even number tolerates no more than the odd one below it.
		seats = min(seats, n.roster.Len()|1)
	}
	return seats
}

// chooseDeciders adds witnesses until every seat is filled.
func (n *Node) chooseDeciders(d *Descriptor) *Refusal {
	if d.solo() {
		return nil
	}
	d.Deciders = n.seats()
	if known := 1 + n.roster.Len(); known < d.Deciders {
		return &Refusal{Abort(NoWitness, "", "", fmt.Sprintf(
			"%d of the %d members needed are known: add a witness (a node with no resources), or set AllowBlocking", known, d.Deciders)), true}
	}
	live := min(len(d.Members), d.Deciders)
	for p := range n.roster.Witnesses {
		if len(d.Members) >= d.Deciders {
			break
		}
		if d.index(p.Log) < 0 {
			if d.Members = append(d.Members, p.Member); !p.Suspected {
				live++
			}
		}
	}
	if 2*live > d.Deciders && len(d.Members) >= d.Deciders {
		return nil
	}
	return &Refusal{Abort(Unavailable, "", "", fmt.Sprintf("only %d of %d deciders can be reached", live, d.Deciders)), n.roster.Expecting()}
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
	n.send(t, member, m)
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
