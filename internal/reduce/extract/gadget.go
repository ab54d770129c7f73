package extract

// gadget returns the deciding process of a decision gadget under a bivalent root.
//
// Figures 8 and 10 of Chandra et al. take the smallest gadget, only so that all
// processes end up with the same one. To enumerate them costs millions of
// configurations, so this takes the one that the proof of Lemma 18 constructs,
// which is as much a function of the limit forest. The loop is Figure 4. That
// knows who is correct, and this passes over a process that runs out of samples.
func (f *forest[D]) gadget(s vertex[D]) (deciding int, kind Reason) {
	passed := 0
	for p := 0; passed < f.n; p = (p + 1) % f.n {
		var m letter
		inbox := s.config.inbox[p]
		if len(inbox) > 0 {
			m = inbox[0]
		}
		var below []edge[D]
		paths := f.descents(s)
		for _, path := range paths {
			below = append(below, path...)
		}
		if next, ok := f.bivalent(s, below, p, m); ok {
			s = next
			passed = 0
			continue
		}
		// The loop's exit: wherever p receives m, that settles the decision (∗).
		// It does so both ways, so along some path the valence changes (Figure 5).
		if f.fork(s, p, m) {
			return p, Fork
		}
		for _, path := range paths {
			pivot := s
			for _, e := range path {
				if f.hook(pivot, e.to, p, m) {
					return e.p, Hook
				}
				pivot = e.to
				if f.fork(pivot, p, m) {
					return p, Fork
				}
			}
		}
		passed++
	}
	return 0, NoGadget
}

// bivalent returns a bivalent S′·(p, m, d), where S′ is s or lies below it.
func (f *forest[D]) bivalent(s vertex[D], below []edge[D], p int, m letter) (vertex[D], bool) {
	for _, from := range append([]edge[D]{{to: s}}, below...) {
		for _, e := range f.children(from.to, p, m) {
			if f.tags(e.to).multivalent() {
				return e.to, true
			}
		}
	}
	return s, false
}

// fork is Figure 2: it reports whether some S·(p, m, d) and S·(p, m, d′) are opposed.
func (f *forest[D]) fork(pivot vertex[D], p int, m letter) bool {
	var leaves tags
	for _, e := range f.children(pivot, p, m) {
		t := f.tags(e.to)
		if t.monovalent() {
			leaves |= t
		}
	}
	return leaves.multivalent()
}

// hook is Figure 3: it reports whether S·e and S′·e are opposed, where S′ is a
// child of S and e is some (p, m, d). The process that steps from S to S′ decides.
func (f *forest[D]) hook(pivot, child vertex[D], p int, m letter) bool {
	for _, e := range f.children(child, p, m) {
		leaf, ok := f.child(pivot, e.step)
		if ok && f.tags(leaf).opposed(f.tags(e.to)) {
			return true
		}
	}
	return false
}
