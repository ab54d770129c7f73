package protocol

// maxBackoff caps the doubling of Config.Retry.
const maxBackoff = 3

// retry makes up for lost messages. Links keep nothing: what is sent again
// comes from the record, and goes only to members whose heartbeat counter has
// risen since the last try. So a dead member draws no traffic.
func (n *Node) retry(t *tx) {
	for member, m := range t.desc.Members {
		if member == t.self || !n.roster.Heartbeats.Risen(m.Log, t.tried) {
			continue
		}
		switch {
		case t.decided():
			// If the origin has finished, its answer saves asking the rest.
			if t.desc.Participates(member) && n.awaited(t, member) || member == origin && t.retries == 0 {
				n.send(t, member, Message{Kind: Decided, Verdict: t.verdict})
			}
		case t.decider() || member < t.desc.Deciders:
			n.offer(t, member)
			n.send(t, member, Message{Kind: Ask})
		}
	}
	t.tried = n.roster.Heartbeats.Mark()
	t.retryAt = n.now + n.cfg.Retry<<min(t.retries, maxBackoff)
	t.retries++
}

func (n *Node) onAsk(t *tx, sender int) {
	if t.decided() {
		n.send(t, sender, Message{Kind: Decided, Verdict: t.verdict})
		return
	}
	n.offer(t, sender)
	t.qc.Repeat(sender, &n.qcOut)
	n.carry(t)
}

// offer repeats a participant's vote to a decider, or asks the origin for the
// payloads. Those can be large, so they are never sent again unasked.
func (n *Node) offer(t *tx, member int) {
	switch {
	case t.voted() && member < t.desc.Deciders:
		n.send(t, member, Message{Kind: Vote, Verdict: t.vote})
	case t.participant() && !t.voted() && !t.asked && member == origin:
		n.send(t, member, Message{Kind: Want})
	}
}

// hurry brings t's next retry forward to now.
func (n *Node) hurry(t *tx) { t.retries, t.retryAt = 0, n.now }
