package ambient

import (
	"bytes"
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

// Work is what a part has gathered.
type Work struct {
	Branches []Item  `json:"branches,omitempty"` // from Tx.Add
	Receipts []Item  `json:"receipts,omitempty"` // from Tx.AddReceipt
	Tallies  []Tally `json:"tallies,omitempty"`  // from Hold, counted so that a report stays small
}

func (w *Work) empty() bool { return len(w.Branches)+len(w.Receipts)+len(w.Tallies) == 0 }

func (w *Work) add(more Work) {
	w.Branches = append(w.Branches, more.Branches...)
	w.Receipts = append(w.Receipts, more.Receipts...)
	for _, t := range more.Tallies {
		i := slices.IndexFunc(w.Tallies, func(u Tally) bool {
			return u.Node == t.Node && u.Resource == t.Resource && bytes.Equal(u.Payload, t.Payload)
		})
		if i < 0 {
			w.Tallies = append(w.Tallies, t)
		} else {
			w.Tallies[i].Count += t.Count
		}
	}
}

// Add adds work that the function has named itself.
func (p *Part) Add(w Work) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.admit()
	if !p.over { // even if it is doomed: the abort goes to whoever gave a receipt
		p.work.add(w)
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
	p.work.add(Work{Tallies: []Tally{{receipt, 1}}})
	return true, nil
}
