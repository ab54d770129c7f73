package ambient

import (
	"bytes"
	"errors"
	"slices"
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
	Branches []Item  `json:"branches,omitempty"` // from Tx.Add
	Receipts []Item  `json:"receipts,omitempty"` // from Tx.AddReceipt
	Tallies  []Tally `json:"tallies,omitempty"`  // from Hold, counted so that a report stays small
}

func (w *Work) empty() bool { return len(w.Branches)+len(w.Receipts)+len(w.Tallies) == 0 }

var errRestarted = errors.New("work in a database was lost, to a restart, an expiry or a broken connection")

// gather runs under the lock.
func (s *share) gather(more Work) {
	w := &s.work
	w.Branches = append(w.Branches, more.Branches...)
	w.Receipts = append(w.Receipts, more.Receipts...)
	for _, t := range more.Tallies {
		switch i := slices.IndexFunc(w.Tallies, func(u Tally) bool { return u.Node == t.Node && u.Resource == t.Resource }); {
		case i < 0:
			w.Tallies = append(w.Tallies, t)
		case bytes.Equal(w.Tallies[i].Payload, t.Payload):
			w.Tallies[i].Count += t.Count
		default: // the resource has had to start afresh
			s.note(Temporary(errRestarted))
		}
	}
}

// Add adds work that the function has named itself.
func (p *Part) Add(w Work) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.admit()
	if !p.over { // even if it is doomed: the abort goes to whoever gave a receipt
		p.gather(w)
	}
	return err
}

// Work returns what has been gathered. The caller must not change it.
func (p *Part) Work() Work {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.work
}

// Worked reports whether anything has been gathered.
func (p *Part) Worked() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.work.empty()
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
	if p.gather(Work{Tallies: []Tally{{receipt, 1}}}); p.doom != nil {
		return false, p.doom
	}
	return true, nil
}
