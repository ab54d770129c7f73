package ambient

import (
	"bytes"
	"errors"
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// Item is a payload for a resource of a node.
type Item struct {
	Node     string `json:"node"`
	Resource string `json:"resource"`
	Payload  []byte `json:"payload"`
}

// Tally is a receipt, and how many parts have been given it.
type Tally struct {
	Item
	Count int `json:"count"`
}

// MaxCount bounds a tally, so that its receipts fit the default limit on a payload.
const MaxCount = 100_000

func (t Tally) absurd() bool { return t.Count < 1 || t.Count > MaxCount }

// Work is what a part has gathered.
type Work struct {
	Branches []Item  `json:"branches,omitempty"` // They come from Tx.Add.
	Receipts []Item  `json:"receipts,omitempty"` // They come from Tx.AddReceipt.
	Tallies  []Tally `json:"tallies,omitempty"`  // They come from Hold, and are counted so that a report stays small.
}

func (w *Work) empty() bool { return len(w.Branches)+len(w.Receipts)+len(w.Tallies) == 0 }

var errRestarted = errors.New("work in a database was lost, to a restart, an expiry or a broken connection")

// gather runs under the lock.
func (s *share) gather(more Work) {
	w := &s.work
	w.Branches = append(w.Branches, more.Branches...)
	w.Receipts = append(w.Receipts, more.Receipts...)
	for _, t := range more.Tallies {
		i := slices.IndexFunc(w.Tallies, func(u Tally) bool { return u.Node == t.Node && u.Resource == t.Resource })
		switch {
		case i < 0:
			w.Tallies = append(w.Tallies, t)
		case bytes.Equal(w.Tallies[i].Payload, t.Payload):
			w.Tallies[i].Count += t.Count
		default: // The resource has had to start afresh.
			s.note(TemporaryOf(KindDatabase, errRestarted))
		}
	}
}

// Add adds work that the function has named itself.
func (p *Part) Add(w Work) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.admit()
	if !p.over {
		// It is gathered even if the part is doomed: the abort goes to whoever gave a receipt.
		p.gather(w)
		p.wrote = true
	}
	return err
}

// Work returns what has been gathered so far. The caller must not change it.
func (p *Part) Work() Work {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.work
	w.Tallies = slices.Clone(w.Tallies) // Their counts still change.
	return w
}

// NoteWrite says that a statement of the part may have changed something.
func (p *Part) NoteWrite() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wrote = true
}

// MayHaveWritten reports whether any of the part's work, or of the calls that it made, may
// have changed something. If none has, a failure leaves nothing half done.
func (p *Part) MayHaveWritten() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.wrote
}

// HoldsConnection reports whether the transaction is known to hold a connection
// to a database, at any service.
func (p *Part) HoldsConnection() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.holdsConnection()
}

func (s *share) holdsConnection() bool {
	inDatabase := func(t Tally) bool { return t.Resource != protocol.NoOp }
	return s.callerHolds || len(s.work.Receipts) > 0 || slices.ContainsFunc(s.work.Tallies, inDatabase)
}

// Hold notes that the part uses work which a resource holds, before it first
// does so. It reports whether that is news, and the receipt has been counted.
func (p *Part) Hold(h Holding, receipt Item) (first bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.over {
		return false, ErrEnded
	}
	if _, known := p.held[h]; known {
		return false, nil
	}
	if p.held == nil {
		p.held = make(map[Holding]struct{})
	}
	p.held[h] = struct{}{}
	p.gather(Work{Tallies: []Tally{{receipt, 1}}})
	if p.doom != nil {
		return false, p.doom
	}
	return true, nil
}
