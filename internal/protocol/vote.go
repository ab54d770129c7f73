package protocol

// participant is the role of a node that has a branch. It has its resources
// prepare, casts one vote for them all, and later brings them the outcome
// (apply.go). It never decides anything: once it has said Yes, it waits (rule 1).
type participant struct {
	cfg      *Config
	clock    *clock
	log      *logWriter
	gate     *gate
	catalog  *catalog
	reporter *reporter
	calls    sink[Call]

	// votes counts the votes of this log that the boot knows of.
	votes uint64
}

// onPrepare takes the payloads. Duplicates change nothing, so a resource is
// asked at most once.
func (p *participant) onPrepare(t *tx, m *Message) {
	state := &t.asParticipant
	wanted := state.phase == awaitingPayloads && !t.voted() && !t.decided()
	if !wanted || len(m.Payloads) != len(state.branches) {
		return
	}
	state.phase = holdingPayloads
	t.trace = m.Trace
	for i := range state.branches {
		state.branches[i].payload = m.Payloads[i]
	}
}

// prepare works towards this node's vote, which is Yes only if all its branches say so.
func (p *participant) prepare(t *tx) {
	if !t.isParticipant() || t.voted() {
		return
	}
	if !t.namesThisBoot {
		// An earlier boot may have called Prepare, and its locks are gone (rule 3).
		p.refuse(t, Restarted, "", "")
		return
	}
	ready := 0
	for i := range t.asParticipant.branches {
		b := &t.asParticipant.branches[i]
		if b.state == prepared {
			ready++
			continue
		}
		p.prepareBranch(t, b)
		if t.voted() {
			return
		}
	}
	if ready == len(t.asParticipant.branches) {
		p.cast(t, Verdict{Outcome: Committed})
	}
}

// prepareBranch calls b's resource once that is allowed, or votes No if it cannot be done.
func (p *participant) prepareBranch(t *tx, b *branch) {
	name := t.desc.Branches[b.index].Resource
	if p.clock.now >= t.fs.Deadline() {
		p.refuse(t, Deadline, name, "")
		return
	}
	if b.state == preparing || !t.hasPayloads() || !p.mayPrepare(t) {
		return
	}
	if b.resource == nil || b.resource.turnsAway(t) {
		cause, detail := p.catalog.whyAbsent(name, t.desc.Members[origin])
		p.refuse(t, cause, name, detail)
		return
	}
	unfit := p.unfit(b)
	if unfit != "" {
		p.refuse(t, Unavailable, name, unfit)
		return
	}
	if b.resource.recovered {
		b.resource.askedAt = p.clock.now
		p.call(t, b, OpPrepare, preparing)
	}
}

func (p *participant) refuse(t *tx, cause Cause, resource, detail string) {
	p.cast(t, Abort(cause, p.cfg.Self.Name, resource, detail))
}

// cast is line 1 of Figure 1. A node votes once, and the vote waits at the
// gate until it is on disk (rule 3). A stateless member's Yes is on its
// database's disk by now (rule 10).
func (p *participant) cast(t *tx, v Verdict) {
	if t.voted() || t.decided() {
		return
	}
	p.noteVote(t, v)
	r := t.voteRecord()
	t.hold = p.log.writeAbout(t, &r, forced)
	t.asParticipant.voteRecord = t.hold

	// Only the deciders count Yes votes, but a No is the outcome for everyone.
	m := Message{Kind: Vote, Verdict: v}
	if t.settles(v) {
		p.gate.sendAll(t, &m)
		return
	}
	// This node can count its own Yes at once, since all that follows from that
	// comes later in the log.
	t.mark(t.self, VotedYes)
	for _, member := range t.desc.deciders {
		inUse := t.wide() || t.desc.active(member)
		if member != t.self && inUse {
			p.gate.send(t, member, &m)
		}
	}
}

// noteVote is a vote's effect on memory.
func (p *participant) noteVote(t *tx, v Verdict) {
	p.votes++
	t.asParticipant.vote = v
	t.asParticipant.voteOrder = p.votes
}

// voteRecord holds, with a Yes, all that a restart needs to take the locks again.
func (t *tx) voteRecord() Record {
	r := Record{Kind: VoteRecord, Verdict: t.asParticipant.vote}
	if t.votedYes() {
		r.Trace = t.trace
		r.Payloads = make([][]byte, len(t.asParticipant.branches))
		for i := range r.Payloads {
			r.Payloads[i] = t.asParticipant.branches[i].payload
		}
	}
	return r
}

// settles reports whether a vote that is on disk is a decision by itself. A
// No makes Commit impossible, so it needs no quorum.
func (t *tx) settles(vote Verdict) bool {
	return vote.Outcome == Aborted || vote.Outcome == Committed && t.desc.solo()
}
