package ambient

import (
	"fmt"
	"math/rand/v2"
	"sync"
)

// Tries is what the tries of one Run learn from each other. Some failures look
// temporary in any one try, and show as permanent only when they come back.
type Tries struct {
	last       *Part    // The part of the latest try.
	lastKind   Kind     // The kind of the doom of the try before, or "".
	kept       sync.Map // See Part.AcrossTries.
	longReport *Doom    // What the try before was told of a long report, or nil.
}

// Begin returns the origin's part in the next try.
func (t *Tries) Begin(h *Host, tx string, terms Terms) *Part {
	s := &share{host: h, tx: tx, terms: terms, call: rand.Uint64(), acrossTries: &t.kept}
	t.lastKind = ""
	t.longReport = nil
	if t.last != nil {
		t.learnFrom(t.last, s)
	}
	t.last = newPart(s)
	return t.last
}

func (t *Tries) learnFrom(last *Part, next *share) {
	last.mu.Lock()
	defer last.mu.Unlock()
	next.homes.At = last.homes.forNextTry()
	if last.doom == nil {
		return
	}
	t.lastKind = last.doom.Kind
	next.measure = t.lastKind == KindBadGateway
	if t.lastKind == KindLongReport {
		t.longReport = last.doom
	}
}

// AcrossTries returns a map that all the tries of one Run share, in which a
// resource can keep what an earlier try has used up. It is nil at a called
// service, which gets a new request for each try.
func (p *Part) AcrossTries() *sync.Map { return p.acrossTries }

// Judge returns the doom of the latest try, or a permanent one in its place if
// the earlier tries show that another is no use.
func (t *Tries) Judge(d *Doom) *Doom {
	switch {
	case d.Kind == KindBadGateway && t.longReport != nil:
		// The proxy passed the short report, and refused the long one before and after it.
		return Permanent(fmt.Errorf("a proxy answers 502 to a response whose headers are too long for it, and %s: "+
			"give the proxy more room, as with nginx's proxy_buffer_size", t.longReport.Text))
	case d.Kind == t.lastKind && (d.Kind == KindOwnLock || d.Kind == KindLateError):
		return Permanent(fmt.Errorf("two tries running failed alike: %s", d.Text))
	}
	return d
}

// OwnLockAdvice ends the text of every doom for a transaction that waits for itself.
const OwnLockAdvice = "each service has its own session in a database that they share, so only one of them may change a row"

// WaitedBeside notes that a statement has waited long for a lock, in a database
// that cannot say whether a neighbour on the given node holds it.
func (p *Part) WaitedBeside(node string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waitedOn = node
}

// besideNeighbour returns a doom as it is, unless it is a lock timeout that a
// neighbour may have caused. It runs under the lock.
func (s *share) besideNeighbour(d *Doom) *Doom {
	if s.waitedOn == "" || d.Kind != KindLockTimeout || d.cause == nil {
		return d
	}
	return TemporaryOf(KindOwnLock, fmt.Errorf("%w: the lock is probably this same transaction's, at node %q: %s", d.cause, s.waitedOn, OwnLockAdvice))
}
