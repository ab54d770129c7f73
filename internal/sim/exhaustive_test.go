package sim

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/qc"
)

var (
	ballots = flag.Int("ballots", 1, "how many ballots the exhaustive search allows after round 0")
	layouts = flag.String("layouts", "abc:a:b,aBC:B:B",
		"the clusters that it tries, each as nodes:origin:participants[:one-write][:wide][:reserved][:no-restart][:origin-dies]; a capital is a stateless member, and an idle one is a sibling")
)

// TestExhaustive tries every order of events for one transaction, with one
// restart and one suspicion, right or wrong. A message, once sent, can arrive at
// any later time, any number of times or never, which also covers the death of
// any stateless members. A node that is forcing a write takes no input until that
// ends, or it crashes. A sibling has a suspicion of its own, and its listings may
// show or miss any branch that has been asked for.
//
// With "reserved", all deciders but the last hold the ID's reservation, and
// participants prepare at once. From then on any decider may hear, at any time,
// that a branch is unclaimed, and so lead a ballot on the ID alone.
//
// Two options make a layout small enough to search. "no-restart" leaves the restart
// out. With "origin-dies", only the origin is suspected, and only by the first
// decider and the sibling. That decider alone leads and learns, and once it has
// decided it only asks for an adopter and answers the sibling.
func TestExhaustive(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	for layout := range strings.SplitSeq(*layouts, ",") {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			s := newSearch(layout)
			if err := guard(s.run); err != nil {
				t.Fatalf("the search found %v\n%s", err, s.story())
			}
			if s.commits == 0 || s.aborts == 0 {
				t.Errorf("%d states commit and %d abort, want some of each", s.commits, s.aborts)
			}
			if s.sibling >= 0 && (s.adoptions[protocol.Committed] == 0 || s.adoptions[protocol.Aborted] == 0) {
				t.Errorf("want the sibling to apply each outcome somewhere, got %v", s.adoptions)
			}
			if s.reserved && s.stubBallots == 0 {
				t.Error("no state has a ballot that was led on the ID alone")
			}
			t.Logf("%s: %d states of the cluster, %d of single nodes", layout, len(s.states), len(s.locals))
		})
	}
}

func newSearch(layout string) *search {
	parts := strings.Split(layout, ":")
	s := &search{nodes: parts[0], origin: strings.Index(parts[0], parts[1]), sibling: -1}
	s.oneWrite, s.wide = slices.Contains(parts, "one-write"), slices.Contains(parts, "wide")
	s.reserved = slices.Contains(parts, "reserved")
	s.originDies = slices.Contains(parts, "origin-dies")
	s.restarts = !slices.Contains(parts, "no-restart")
	for i, name := range s.nodes {
		switch m := s.member(i); {
		case strings.ContainsRune(parts[2], name):
			s.branches = append(s.branches, protocol.Branch{Node: m.Name, Resource: "db"})
		case m.Stateless() && i != s.origin:
			s.sibling = i
		}
		if !s.member(i).Stateless() {
			s.deciders++
		}
	}
	return s
}

func (s *search) member(i int) protocol.Member {
	log := uint64(i+1) << 8
	m := protocol.Member{Name: s.nodes[i : i+1], Log: log, Boot: log<<8 | 1}
	if m.Name >= "a" {
		m.Starts = 1
	}
	return m
}

// tx returns the transaction that is searched. An origin reserves only after its first.
func (s *search) tx() protocol.ID {
	id := protocol.ID{Boot: s.member(s.origin).Boot, Seq: 1}
	if s.reserved {
		id.Seq = 2
	}
	return id
}

// holder returns the node that has a branch.
func (s *search) holder(branch int) int { return strings.Index(s.nodes, s.branches[branch].Node) }

type search struct {
	nodes                          string
	deciders, origin, sibling      int
	branches                       []protocol.Branch
	oneWrite, wide                 bool
	reserved, restarts, originDies bool
	reservation                    string // the record that holds it
	decoder                        protocol.Decoder

	messages []message
	locals   []*local
	known    map[string]*local // by fingerprint

	states          []state
	at              int // the state in hand
	commits, aborts int
	stubBallots     int                       // states in which one has been led
	adoptions       [protocol.Aborted + 1]int // states, by what the sibling has applied
}

type message struct {
	from, to        int
	encoded, text   string
	accepted, query bool // it announces an acceptance, or asks for the outcome
}

// local is a state of one node.
type local struct {
	node   int
	inputs []input // a way to reach it
	next   map[input]*local
	facts
	visit int // the last state from which it was explored, plus 1
}

// state is a state of the cluster. Its network holds all that its nodes have sent.
type state [5]*local

// count adds up a number over the nodes.
func (s *state) count(of func(*local) int) (total int) {
	for _, l := range s {
		if l != nil {
			total += of(l)
		}
	}
	return total
}

func (s *state) having(fact func(*local) bool) int {
	return s.count(func(l *local) int {
		if fact(l) {
			return 1
		}
		return 0
	})
}

func (s *search) intern(from int, e *protocol.Envelope) int {
	m := message{from: from, to: hostOf(e.To), encoded: string(e.AppendTo(nil))}
	m.accepted = e.Kind == protocol.Consensus && e.QC.Kind == qc.Accepted
	m.query = e.Kind == protocol.Query
	i := slices.IndexFunc(s.messages, func(o message) bool { return o.from == from && o.to == m.to && o.encoded == m.encoded })
	if i < 0 {
		m.text = describeMessage(&e.Message)
		i, s.messages = len(s.messages), append(s.messages, m)
	}
	return i
}

func (s *search) local(node int, inputs []input) *local {
	l := s.rebuild(node, inputs)
	key := l.fingerprint()
	if s.known[key] == nil {
		s.known[key] = &local{node: node, inputs: inputs, next: make(map[input]*local), facts: l.facts}
		s.locals = append(s.locals, s.known[key])
	}
	return s.known[key]
}

func (s *search) run() {
	s.known = make(map[string]*local)
	s.states = make([]state, 1)
	s.local(s.origin, nil) // It makes any reservation, which the others start with.
	for node := range s.nodes {
		s.states[0][node] = s.local(node, nil)
	}
	seen := map[state]bool{s.states[0]: true}
	found := func(next state) {
		if !seen[next] {
			seen[next] = true
			s.states = append(s.states, next)
		}
	}
	for ; s.at < len(s.states); s.at++ {
		now := s.states[s.at]
		s.check(now)
		merged := s.withoutBystanders(now)
		if merged != now {
			found(merged)
			continue
		}
		for node := range s.nodes {
			s.explore(now, node, found)
		}
	}
}

// withoutBystanders puts the deciders that "origin-dies" has stopped back in their first
// state. Nothing hears them any more, so the states that differ only in them count as one.
func (s *search) withoutBystanders(now state) state {
	for node := 1; node < s.deciders; node++ {
		if s.outOfTurn(now, node) {
			now[node] = s.states[0][node]
		}
	}
	return now
}

// explore runs one node, every way it can go, up to its next step that others
// could notice. Its silent steps commute with theirs, so no order is lost.
func (s *search) explore(now state, node int, found func(state)) {
	l := now[node]
	l.visit = s.at + 1
	s.moves(now, node, func(in input) {
		if l.next[in] == nil {
			l.next[in] = s.local(node, append(slices.Clip(l.inputs), in))
		}
		after := l.next[in]
		next := now
		next[node] = after
		switch {
		case after.visit == s.at+1, after.led > l.led && next.count(func(l *local) int { return l.led }) > *ballots:
		case len(after.sent) > len(l.sent), len(after.accepted) > len(l.accepted), after.decided && !l.decided,
			after.asked != l.asked, after.applied != l.applied:
			found(next)
		default:
			s.explore(next, node, found)
		}
	})
}

// moves lists what can happen next at a node.
func (s *search) moves(now state, node int, move func(input)) {
	l := now[node]
	if s.outOfTurn(now, node) {
		return
	}
	if l.dirty {
		move(input{kind: syncDisk})
	}
	if s.restarts && node < s.deciders && now.having(func(l *local) bool { return l.crashed }) == 0 {
		move(input{kind: crashNode})
	}
	if l.flushing || l.decided && s.sibling < 0 {
		return
	}
	if l.timed {
		move(input{kind: tick})
	}
	mayLead := node < s.deciders && (node == 0 || !s.originDies)
	if s.reserved && mayLead && now.having(func(o *local) bool { return o.asked }) > 0 {
		move(input{kind: unclaimed})
	}
	if l.preparing {
		move(input{kind: prepared})
	}
	if l.listing {
		move(input{list, -1})
		for branch := range s.branches {
			if now[s.holder(branch)].asked {
				move(input{list, branch})
			}
		}
	}
	maySuspect := now.having(func(o *local) bool { return o.suspects && (o.node == s.sibling) == (node == s.sibling) }) == 0
	for other, o := range now[:len(s.nodes)] {
		for _, id := range o.sent {
			if s.messages[id].to == node && !s.needless(l, &s.messages[id]) {
				move(input{deliver, id})
			}
		}
		suspectable := other != node && other != s.sibling
		if s.originDies {
			suspectable = suspectable && other == s.origin && (node == 0 || node == s.sibling)
		}
		if suspectable && maySuspect {
			move(input{suspect, other})
		}
	}
}

// outOfTurn reports whether "origin-dies" keeps a node still. The sibling waits for the
// decision, before which it would hear nothing. The other deciders stop at the decision,
// and what they could do later is searched in the layout with no sibling.
func (s *search) outOfTurn(now state, node int) bool {
	switch {
	case !s.originDies || s.sibling < 0:
		return false
	case node == s.sibling:
		return !now[0].decided
	}
	otherDecider := node > 0 && node < s.deciders
	return otherDecider && now[0].decided
}

// needless reports whether "origin-dies" leaves a delivery out.
func (s *search) needless(l *local, m *message) bool {
	switch {
	case !s.originDies || l.node == s.sibling:
		return false
	case l.decided:
		return !m.query
	}
	return m.accepted && l.node != 0
}

// check is agreement, both validity clauses, and rule 10.
func (s *search) check(now state) {
	var committed, aborted, failure bool
	for _, l := range now[:len(s.nodes)] {
		for _, a := range l.accepted {
			if 2*now.having(func(o *local) bool { return slices.Contains(o.accepted, a) }) > s.deciders {
				committed, aborted = committed || !a.Choice.Quit(), aborted || a.Choice.Quit()
			}
		}
		committed, aborted = committed || l.committed, aborted || l.aborted
		failure = failure || l.crashed || l.suspects
		if l.ledStub {
			s.stubBallots++
		}
		if l.asked && !s.reserved && 2*now.having(func(o *local) bool { return o.enlisted }) <= s.deciders {
			panic(&Violation{"enlisting", "a branch is prepared that no majority has on disk"})
		}
		s.adoptions[l.applied]++
	}
	switch {
	case committed && aborted:
		panic(&Violation{"agreement", "the outcome is split"})
	case aborted && !failure:
		panic(&Violation{"abort validity", "it aborts with no failure"})
	case aborted:
		s.aborts++
	case committed:
		s.commits++
		for branch := range s.branches {
			if !now[s.holder(branch)].yes {
				panic(&Violation{"commit validity", "it commits without every Yes on disk"})
			}
		}
	}
}

// story tells how each node came to the state in hand.
func (s *search) story() string {
	var b strings.Builder
	for _, l := range s.states[s.at][:len(s.nodes)] {
		fmt.Fprintf(&b, "%s:\n", s.member(l.node).Name)
		for _, in := range l.inputs {
			switch in.kind {
			case deliver:
				fmt.Fprintf(&b, "  hears from %s: %s\n", s.member(s.messages[in.arg].from).Name, s.messages[in.arg].text)
			case suspect:
				fmt.Fprintf(&b, "  suspects %s\n", s.member(in.arg).Name)
			case list:
				fmt.Fprintf(&b, "  lists branch %d\n", in.arg)
			default:
				fmt.Fprintf(&b, "  %s\n", [...]string{syncDisk: "syncs", crashNode: "restarts", tick: "times out", prepared: "has prepared", unclaimed: "hears of an unclaimed branch"}[in.kind])
			}
		}
	}
	return b.String()
}
