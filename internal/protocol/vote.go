package protocol

// onPrepare takes the payloads. Duplicates change nothing, so a resource is
// asked at most once.
func (n *Node) onPrepare(t *tx, m *Message) {
	if t.asked || t.voted() || t.decided() || len(m.Payloads) != len(t.branches) {
		return
	}
	t.asked, t.trace = true, m.Trace
	for i := range t.branches {
		t.branches[i].payload = m.Payloads[i]
	}
}

// prepare works towards this node's vote, which is the AND of its branches.
func (n *Node) prepare(t *tx) {
	if !t.participant() || t.voted() {
		return
	}
	if !n.named(t) {
		// An earlier boot may have called Prepare, and its locks are gone (rule 3).
		n.refuse(t, Restarted, "", "")
		return
	}
	late, ready := n.now >= t.fs.Deadline(), 0
	for i := range t.branches {
		b := &t.branches[i]
		name := t.desc.Branches[b.index].Resource
		switch {
		case b.state == prepared:
			ready++
		case late:
			n.refuse(t, Deadline, name, "")
		case b.state == preparing || !t.asked || !n.mayPrepare(t):
		case b.resource == nil || n.turnsAway(t, b.resource):
			n.refuseAbsent(t, name)
		case n.unfit(b) != "":
			n.refuse(t, Unavailable, name, n.unfit(b))
		case b.resource.recovered:
			b.resource.askedAt = n.now
			n.call(t, b, OpPrepare, preparing)
		}
		if t.voted() {
			return
		}
	}
	if ready == len(t.branches) {
		n.cast(t, Verdict{Outcome: Committed})
	}
}

func (n *Node) refuse(t *tx, cause Cause, resource, detail string) {
	n.cast(t, Abort(cause, n.cfg.Self.Name, resource, detail))
}

// cast is line 1 of Figure 1. A node votes once, and the vote waits at the
// gate until it is on disk (rule 3). A stateless member's Yes is on its
// database's disk by now (rule 10).
func (n *Node) cast(t *tx, v Verdict) {
	if t.voted() || t.decided() {
		return
	}
	n.votes++
	t.vote, t.order = v, n.votes
	r := t.voteRecord()
	t.hold = n.log(t, &r, force)
	t.voteAt = t.hold
	// Only the deciders count Yes votes, but a No is the outcome for everyone.
	m := Message{Kind: Vote, Verdict: v}
	if t.settles(v) {
		n.sendFirst(t, len(t.desc.Members), &m)
		return
	}
	// Its own can count at once, as all that follows from it comes later in the log.
	t.mark(t.self, VotedYes)
	for _, member := range t.desc.deciders {
		if member != t.self && (t.wide || t.desc.active(member)) {
			n.send(t, member, &m)
		}
	}
}

func (t *tx) voteRecord() Record {
	r := Record{Kind: VoteRecord, Verdict: t.vote}
	if t.votedYes() {
		r.Trace, r.Payloads = t.trace, make([][]byte, len(t.branches))
		for i := range t.branches {
			r.Payloads[i] = t.branches[i].payload
		}
	}
	return r
}

func (n *Node) onVote(t *tx, voter int, v Verdict) {
	if v.Outcome == Committed {
		t.mark(voter, VotedYes)
	}
	if t.settles(v) {
		n.decide(t, v)
	}
}

// settles reports whether a vote that is on disk is a decision by itself. A
// No makes Commit impossible, so it needs no quorum.
func (t *tx) settles(vote Verdict) bool {
	return vote.Outcome == Aborted || vote.Outcome == Committed && t.desc.solo()
}
