package link

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// still is a Node that is not started, so time passes only as a test says.
func still(t *testing.T) *Node {
	cfg := self("self", 1)
	cfg.Addr, cfg.Gossip = "127.0.0.1:1", &overheard{}
	n, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	n.handler = &host{view: map[string]Peer{}}
	n.tender.retired = true // so it dials nobody
	t.Cleanup(n.Close)
	return n
}

func rumorOf(name string, log uint64, alive bool) Rumor {
	cfg := Config{Self: Identity{name, log, log, 0}, Stateless: true, Offers: strings.Repeat("o", MaxOffers)}
	return Rumor{Name: name, Addr: "127.0.0.1:1", Card: cfg.Card(), Alive: alive}
}

func (n *Node) pass(ticks uint64) {
	n.tick(waking{n.clock.count.Add(ticks), ticks, true})
	n.update(n.tend)
}

func TestNothingRemainsOfStatelessMembers(t *testing.T) {
	n := still(t)
	for log := uint64(2); log < 10_002; log++ {
		name := fmt.Sprint(log)
		n.Hear(rumorOf(name, log, true))
		if p := n.Peers(); len(p) != 1 || p[0].Suspected || !p[0].Stateless || len(p[0].Offers) != MaxOffers {
			t.Fatalf("the peers are %+v", p)
		}
		n.Send(log, []byte("x"))
		if log%2 == 0 { // forgotten before gossip knows
			n.tender.dialled(n.view.members[name], n.Peers()[0].Identity, Identity{}, syscall.ECONNREFUSED)
			n.Forget(log)
			n.pass(1)
		}
		n.Hear(rumorOf(name, log, false))
		n.Forget(log)
		n.pass(1)
	}
	if v := n.view; len(v.logs)+len(v.members)+len(v.open)+len(n.tender.backlogs.byLog)+len(n.tender.search.quests) > 0 {
		t.Errorf("%d logs, %d members and %d backlogs remain", len(v.logs), len(v.members), len(n.tender.backlogs.byLog))
	}
}

func TestFailedDials(t *testing.T) {
	n := still(t)
	n.Hear(rumorOf("a", 2, true))
	m := n.view.members["a"]
	n.Watch(2)
	if n.tender.dialled(m, m.holder.Identity, Identity{}, errors.New("no route to host")); m.suspected() {
		t.Error("a dial that the network failed left no time for a relay")
	}
	if n.tender.dialled(m, m.holder.Identity, Identity{}, syscall.ECONNREFUSED); !m.suspected() {
		t.Error("a refused dial raised no suspicion")
	}
	for range 3 {
		n.Watch(2)
		if n.pass(wantTicks - 1); !m.suspected() {
			t.Fatal("gossip overruled the dials to a peer that is wanted")
		}
	}
	n.Forget(2)
	if n.pass(forgiveTicks); m.suspected() {
		t.Error("a member that gossip holds alive stays suspected, or forgotten")
	}
}

func TestEveryColdPeerBeatsAtAFixedCost(t *testing.T) {
	v := newView(card{}, nil)
	const size = 1000
	for i := range uint64(size) {
		v.hear(rumorOf(fmt.Sprint(i), i+1, true).card(), true, 1)
	}
	beaten := map[Identity]bool{}
	for range size/maxBeats + 1 {
		v.news = news{}
		if v.beat(); len(v.news.beats) > maxBeats {
			t.Fatalf("%d heartbeats at once", len(v.news.beats))
		}
		for _, id := range v.news.beats {
			beaten[id] = true
		}
	}
	if len(beaten) != size {
		t.Errorf("%d of %d have beaten", len(beaten), size)
	}
}

func TestDialsAreRationedByLane(t *testing.T) {
	d, wall := newDialer(Config{}), time.Now()
	for range allowances[repairs].atOnce {
		d.begin(repairs, 1, wall)
	}
	if d.begin(repairs, 1, wall) != nil || d.begin(messages, 1, wall) == nil {
		t.Error("repairs that hang must hold up repairs, and no message")
	}
	const seconds = 10
	begun := 0.0
	for tick := range uint64(seconds * idleBeatTicks) {
		now := wall.Add(time.Duration(tick) * lanTick)
		for f := d.begin(repairs, 1+silenceTicks+tick, now); f != nil; f = d.begin(repairs, 1+silenceTicks+tick, now) {
			d.end(f)
			begun++
		}
	}
	if rate := allowances[repairs].perSecond; begun < rate*seconds || begun > rate*(seconds+2) {
		t.Errorf("%v repairs in %d s", begun, seconds)
	}
}

// crowd is a neighborhood with helpers enough, and no links.
type crowd struct{}

func (crowd) adjacent(string) bool { return false }

func (crowd) helpers(count int, _ []string, _ bool) []string {
	return slices.Repeat([]string{"helper"}, count)
}

func TestSearchWidensSlowlyAndIsRationed(t *testing.T) {
	wall := time.Now()
	run := func(names, most int) (letters []int) { // in each of 20 s
		s := newSearch(Identity{Name: "self"})
		letters = make([]int, 20)
		for tick := range uint64(len(letters) * idleBeatTicks) {
			for i := range names {
				letters[tick/idleBeatTicks] += len(s.pursue(fmt.Sprint(i), most, crowd{}, tick, wall.Add(time.Duration(tick)*lanTick)))
			}
		}
		return letters
	}
	if got := run(1, deadRounds); got[0] != 3+6+6 || got[1] != 6 || slices.Max(got[2:]) > 0 {
		t.Errorf("a dead peer cost %v", got)
	}
	if got := run(1, math.MaxInt); slices.Max(got[1:]) != 6 || slices.Max(got[10:]) != 6 {
		t.Errorf("a live peer cost %v", got)
	}
	if got := run(1000, math.MaxInt); slices.Max(got[1:]) > 6*6 {
		t.Errorf("a thousand peers cost %v", got)
	}
}

func TestSearchStateIsBoundedAndExpires(t *testing.T) {
	s, wall := newSearch(Identity{Name: "self"}), time.Now()
	for i := range uint64(maxPeers + 1) {
		name := fmt.Sprint(i)
		wall = wall.Add(time.Second)
		s.hearCall("b", call{callID: callID{"b", i}, to: []string{name, name + "'"}}, crowd{}, 1, wall)
		s.quests["c"] = &quest{}
		s.hearAnswer(answer{Count: 1, Path: []process{{"c", i}}}, 1)
	}
	if len(s.calls) != maxCalls || len(s.callers) != maxCalls || len(s.beats) != maxPeers {
		t.Errorf("%d calls, %d callees and %d answers are held", len(s.calls), len(s.callers), len(s.beats))
	}
	if s.expire(1 + searchTicks); len(s.calls)+len(s.callers)+len(s.beats) > 0 || s.detector.Counter(process{"c", 0}) > 0 {
		t.Error("they were not forgotten")
	}
}
