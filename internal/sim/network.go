package sim

import "github.com/nbac/nbac/internal/protocol"

// send is crueller than a link: a message goes to whichever boot, of whichever
// log, then runs on its receiver's host.
func (w *world) send(from *boot, e *protocol.Envelope) {
	w.checkMessage(from, e)
	w.stats.Messages++
	p := from.view[hostOf(e.To)]
	tooNew := p.Log == e.To && p.Wire == 1 && e.Version() > 1
	if tooNew && !w.wasEvicted(e.To) && !w.replaced(p.Member) {
		w.violate("format", "%s sends %v to a member that cannot read it", from.name, e.Kind)
	}
	if w.gossip != nil {
		w.gossip.sent(from, e.To)
	}
	log := e.To
	to := w.hosts[hostOf(log)]
	if e.Version() > 2 && to.wire < e.Version() && to.disk.self.Log == e.To {
		w.violate("format", "%s sends %v to a member of version %d", from.name, e.Kind, to.wire)
	}
	encoded := e.AppendTo(make([]byte, 0, 160))
	label := func() string { return from.name + ">" + to.name + " " + describeMessage(&e.Message) }
	if w.cut[from.index][to.index] || w.chance(w.loss) {
		if w.trace != nil {
			w.logf("%s is lost", label())
		}
		return
	}
	for again := true; again; again = w.chance(w.duplicates) {
		w.offer(label, w.lag(ms, w.slowNetwork), nil, func() { w.receive(from, w.receiver(log), encoded) })
	}
}

// receiver returns the boot that a message for a log comes to. With gossip, two
// logs of one host can be members of one transaction, and a message does not say
// which it is for. So there it is delivered as a link would, to that log alone.
func (w *world) receiver(log uint64) *boot {
	if w.gossip != nil {
		return w.holder(log)
	}
	return w.hosts[hostOf(log)].boot
}

func (w *world) receive(from, to *boot, encoded []byte) {
	if to == nil {
		return
	}
	if to.thaw > w.now {
		w.after(to.thaw-w.now, to, func() { w.receive(from, to, encoded) })
		return
	}
	var m protocol.Message
	rest, err := w.decoder.Message(encoded, &m)
	if err != nil || len(rest) > 0 {
		w.violate("format", "%s cannot read a message: %v", to.name, err)
	}
	if w.trace != nil {
		w.logf("%s>%s %s", from.name, to.name, describeMessage(&m))
	}
	held := m.Kind == protocol.Adopted && to.holds(m.Tx)
	w.step(to, func() { to.core.Receive(from.self, &m) })
	if held && !to.holds(m.Tx) {
		tx := w.history(m.Tx)
		tx.relieved = append(tx.relieved, to)
	}
}

// beat raises heartbeat counters along every working link, for ever.
func (w *world) beat() {
	for _, from := range w.hosts {
		for _, to := range w.hosts {
			bothUp := from.boot != nil && to.boot != nil && from != to
			if bothUp && from.boot.thaw <= w.now && !w.cut[from.index][to.index] {
				to.boot.core.Heartbeat(from.boot.self)
			}
		}
	}
	w.after(retry-ms, nil, w.beat)
}

// tell sets what a boot thinks of a host, right or wrong.
func (w *world) tell(b *boot, h *host, suspected bool) {
	if b == nil || b.host == h {
		return
	}
	last := b.view[h.index]
	succeeded := last.Name != h.name || h.stateless && last.Log != h.disk.self.Log
	if last.Log != 0 && (h.boot == nil || succeeded) {
		// It has met no later boot, or none under that name.
		end := w.ends[last.Boot]
		last.Suspected = last.Suspected || suspected || h.boot != nil
		if last.Suspected && !w.cut[h.index][b.index] && end.left {
			last.Leaving = true
			last.Left = true
		}
		w.show(b, h, last)
	}
	switch {
	case h.boot != nil:
		w.show(b, h, protocol.Peer{Member: h.boot.self, Wire: min(h.boot.speaks, b.speaks), Offers: h.boot.offers, Suspected: suspected, Leaving: h.boot.draining})
	case last.Log == 0 && h.disk.self.Starts > 0:
		w.show(b, h, protocol.Peer{Member: h.disk.self, Suspected: suspected})
	}
}

func (w *world) show(b *boot, h *host, p protocol.Peer) {
	if p == b.view[h.index] || b.ended {
		return
	}
	b.view[h.index] = p
	w.setPeer(b, h, p)
}

func (w *world) setPeer(b *boot, h *host, p protocol.Peer) {
	b.met[p.Log] = b.met[p.Log] || !p.Suspected
	h.suspected = h.suspected || p.Suspected
	w.logf("%s sees boot %x of %s, suspected: %t, leaving: %t, left: %t", b.name, p.Boot, p.Name, p.Suspected, p.Leaving, p.Left)
	w.step(b, func() { b.core.SetPeer(p) })
}

// notice tells a boot how a host looks from there.
func (w *world) notice(b *boot, h *host) {
	if b != nil {
		w.tell(b, h, h.boot == nil || h.boot.thaw > w.now || w.cut[h.index][b.index])
	}
}

// noticeLater lets a host and the others find out about each other, each in its own time.
func (w *world) noticeLater(h *host) {
	if w.gossip != nil {
		w.gossip.hostChanged(h)
		return
	}
	for _, other := range w.hosts {
		if other != h && !w.blind {
			w.after(w.lag(2*ms, w.slowGossip), nil, func() { w.notice(other.boot, h) })
			w.after(w.lag(2*ms, w.slowGossip), nil, func() { w.notice(h.boot, other) })
		}
	}
}

// clearViews makes every view right.
func (w *world) clearViews() {
	for _, a := range w.hosts {
		for _, h := range w.hosts {
			w.notice(a.boot, h)
		}
	}
}
