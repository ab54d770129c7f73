package protocol

import "github.com/nbac/nbac/internal/protocol/roster"

// gate is where every message passes. None leaves, not even for this node
// itself, before the record that it depends on is on disk. So a node never says
// what a crash could make it forget (rules 3 and 4).
type gate struct {
	self     uint64 // this node's log
	log      *logWriter
	roster   *roster.Roster
	messages sink[Envelope]

	// held has the messages that wait for the disk, in the order of their sending.
	held []heldMessage
	// local has the messages to this node that are ready to be received.
	local []Message
}

// heldMessage is a message that waits for the record whose number is after.
type heldMessage struct {
	after uint64
	Envelope
}

// post sends a message to a log, once the record with the number after is on
// disk. A message that depends on no record passes 0.
func (g *gate) post(to uint64, m *Message, after uint64) {
	switch {
	case !g.log.onDisk(after):
		g.held = append(g.held, heldMessage{after, Envelope{to, *m}})
	case to == g.self:
		g.local = append(g.local, *m)
	case g.roster.MayNotRead(to, m.Version()):
		// The message is lost, as any may be.
	case g.roster.HasLeft(to):
		// It fills a seat and takes no part. If it returns, it is sent what is still open.
	default:
		g.messages.add(Envelope{to, *m})
	}
}

// release lets go of the messages whose records have reached the disk.
func (g *gate) release() {
	// post puts back what must go on waiting, never ahead of where we read.
	waiting := g.held
	g.held = g.held[:0]
	for i := range waiting {
		h := &waiting[i]
		g.post(h.To, &h.Message, h.after)
	}
	clear(waiting[len(g.held):])
}

// hasLocal reports whether this node has sent itself a message that it has yet to receive.
func (g *gate) hasLocal() bool { return len(g.local) > 0 }

// deliverLocal has this node receive its own messages, and any that those lead to.
func (g *gate) deliverLocal(receive func(Message)) {
	for i := 0; i < len(g.local); i++ {
		receive(g.local[i])
	}
	g.local = emptied(g.local)
}

// send sends a message about t to one of its members, behind the last record
// that t has to wait for.
func (g *gate) send(t *tx, member int, m *Message) {
	m.Tx = t.id
	if m.Kind.carriesDescriptor() {
		m.Desc = t.desc
	}
	g.post(t.desc.Members[member].Log, m, t.hold)
}

// sendFirst sends a message to the first count members, this node among them.
func (g *gate) sendFirst(t *tx, count int, m *Message) {
	for member := range count {
		g.send(t, member, m)
	}
}

// sendAll sends a message to every member, this node among them.
func (g *gate) sendAll(t *tx, m *Message) { g.sendFirst(t, len(t.desc.Members), m) }

// sendDeciders sends a message to each decider, which this node may be.
func (g *gate) sendDeciders(t *tx, m *Message) {
	for _, member := range t.desc.deciders {
		g.send(t, member, m)
	}
}
