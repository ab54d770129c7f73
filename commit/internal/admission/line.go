package admission

// line is a heap of the passes that wait, with the oldest transaction's first.
type line []*Pass

func (p *Pass) olderThan(other *Pass) bool { return p.request.Began.Before(other.request.Began) }

// first returns nil if nobody waits.
func (l line) first() *Pass {
	if len(l) == 0 {
		return nil
	}
	return l[0]
}

func (l line) Len() int { return len(l) }

func (l line) Less(i, j int) bool { return l[i].olderThan(l[j]) }

func (l line) Swap(i, j int) {
	l[i], l[j] = l[j], l[i]
	l[i].place = i
	l[j].place = j
}

func (l *line) Push(x any) {
	p := x.(*Pass)
	p.place = len(*l)
	*l = append(*l, p)
}

func (l *line) Pop() any {
	last := len(*l) - 1
	p := (*l)[last]
	(*l)[last] = nil
	*l = (*l)[:last]
	return p
}
