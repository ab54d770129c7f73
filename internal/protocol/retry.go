package protocol

// maxBackoff caps the doubling of Config.Retry.
const maxBackoff = 3

// due takes a transaction whose time for a retry has come. After the first it
// has to wait its turn, so that traffic does not grow with what is stuck.
func (n *Node) due(t *tx) {
	if t.tries == 0 {
		n.retry(t)
		return
	}
	if t.retryAt = never; !t.queued {
		t.queued, t.paced, t.lined = true, true, true
		n.retries[t.lane()].Push(t, t.tries)
	}
}

func (t *tx) lane() int {
	if t.decided() {
		return 1
	}
	return 0
}

// takeTurns retries the transactions whose turn it is.
func (n *Node) takeTurns() {
	for lane := range n.retries {
		q := &n.retries[lane]
		for t, ok := q.Pop(n.now); ok; t, ok = q.Pop(n.now) {
			if t.gone || t.lane() != lane || n.halted != nil {
				q.Refund()
				continue
			}
			t.queued = false
			n.retry(t)
			n.progress(t)
		}
	}
}

// retry makes up for lost messages. Links keep nothing: what is sent again
// comes from the record, and goes only to members whose heartbeat counter has
// risen since the last try. So a dead member draws no traffic.
func (n *Node) retry(t *tx) {
	t.retryAt = n.now + n.cfg.Retry<<min(t.retries, maxBackoff)
	if t.missed() && !n.ballotPossible(t) {
		n.searchForOutcome(t)
	} else if !t.decided() {
		n.press(t)
	} else if !n.collect(t) {
		t.retryAt = never // until there is news of a member
	}
	t.tried = n.roster.Heartbeats.Mark()
	t.retries++
	t.tries++
}

func (n *Node) stirred(t *tx, member int) bool {
	return member != t.self && n.roster.Heartbeats.Risen(t.desc.Members[member].Log, t.tried)
}

// press seeks the decision.
func (n *Node) press(t *tx) {
	n.widen(t)
	departed := false
	for member, m := range t.desc.Members {
		if n.stirred(t, member) && (t.decider() || t.desc.Rank(member) >= 0 || member == origin && !t.asked) {
			n.offer(t, member)
			n.send(t, member, &Message{Kind: Ask})
		}
		departed = departed || !m.Stateless() && n.departed(m)
	}
	// One that has left has handed the outcome on, if it had it.
	if departed && t.tries > 0 {
		n.askCluster(t)
	}
}

// askCluster asks every durable member for t's outcome, unless that is under way.
func (n *Node) askCluster(t *tx) {
	if !t.asking {
		t.asking = true
		n.inquiries.ask(inquiry{purpose: forRecord, Report: Report{Tx: t.id}})
	}
}

// collect seeks the participants' Done. It reports whether any may yet come.
func (n *Node) collect(t *tx) (hopeful bool) {
	var askDeciders bool
	for _, p := range t.desc.participants {
		switch m := t.desc.Members[p]; {
		case p == t.self || !n.awaited(t, p):
		case n.roster.Trusted(m):
			hopeful = true
		case m.Stateless() && (t.decider() || t.retries >= maxBackoff):
			hopeful = n.seekAdopters(t, p) || hopeful
		case t.retries < maxBackoff && (m.Stateless() || !n.began(t)):
			// They may have had its Done. And they have the first chance to find
			// an adopter, as they can keep the outcome.
			askDeciders, hopeful = true, true
		}
	}
	for member := range t.desc.Members {
		decider := askDeciders && t.desc.Rank(member) >= 0
		// If the origin has finished, its answer saves asking the rest.
		if n.stirred(t, member) && (decider || t.desc.Participates(member) && n.awaited(t, member) || member == origin && t.retries == 0) {
			n.send(t, member, &Message{Kind: Decided, Verdict: t.verdict})
		}
	}
	return hopeful
}

func (n *Node) onAsk(t *tx, sender int) {
	if t.decided() {
		n.send(t, sender, &Message{Kind: Decided, Verdict: t.verdict})
		return
	}
	n.widen(t)
	n.offer(t, sender)
	t.qc.Repeat(t.process(sender), &n.qcOut)
	n.carry(t)
}

// offer repeats a participant's vote to a decider, or asks the origin for the
// payloads. Those can be large, so they are never sent again unasked.
func (n *Node) offer(t *tx, member int) {
	if t.enlisted && t.desc.Participates(member) && t.desc.Members[member].Stateless() && !t.has(member, VotedYes) {
		n.send(t, member, &Message{Kind: Enlisted})
	}
	switch {
	case t.voted() && t.desc.Rank(member) >= 0:
		n.send(t, member, &Message{Kind: Vote, Verdict: t.vote})
	case t.participant() && !t.voted() && !t.asked && member == origin:
		n.send(t, member, &Message{Kind: Want})
	}
}

// hurry brings t's next retry forward to now.
func (n *Node) hurry(t *tx) {
	t.retries = 0
	t.retryAt = n.now
	if t.missed() {
		t.search = searchActive
	}
}
