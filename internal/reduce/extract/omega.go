package extract

// Reason says which line of Figure 10 chose a leader.
type Reason uint8

// The reasons for a choice.
const (
	NoIndex    Reason = iota // no index is critical yet, so the process names itself
	NoGadget                 // no gadget has been found yet, likewise
	Monovalent               // line 2: its proposal alone changes the decision
	Fork                     // line 3: what it sees in one step does
	Hook                     // line 3: whether it takes one step before another does
)

// Omega extracts Ω from a consensus algorithm, at one process. Receive and Sample
// are the communication component of Chandra, Hadzilacos and Toueg, and Leader is
// the computation component.
type Omega[D comparable] struct {
	sampler[D]
	forest forest[D]
}

// NewOmega returns process self of the simulator's group.
func NewOmega[D comparable](self int, s *Simulator[D]) *Omega[D] {
	o := &Omega[D]{sampler: sampler[D]{self: self}}
	o.forest = newForest(s, &o.g)
	return o
}

// Leader is Figure 10, and in the limit Figure 8. It depends only on the DAG, so
// it is computed when it is asked for, and not in every step.
func (o *Omega[D]) Leader() (int, Reason) {
	f := &o.forest
	f.grow()
	// Line 1: the smallest critical index. It can be 0 only where Quit is a decision.
	var previous tags
	for i := range f.n + 1 {
		root := f.tags(f.root(i))
		switch {
		case root.opposed(previous): // line 2
			return i - 1, Monovalent
		case root.multivalent(): // line 3
			p, kind := f.gadget(f.root(i))
			if kind != NoGadget {
				return p, kind
			}
			return o.self, NoGadget
		}
		previous = root
	}
	return o.self, NoIndex
}
