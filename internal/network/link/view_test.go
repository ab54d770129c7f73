package link

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/liveness"
)

// still is a Node that is not started, so time passes only as a test says.
func still(t *testing.T) *Node {
	cfg := self("self", 1)
	cfg.Addr, cfg.Gossip = "127.0.0.1:1", newOverheard()
	n, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	n.handler = &host{view: map[string]Peer{}}
	n.connector.retired = true // so it dials nobody
	t.Cleanup(n.Close)
	return n
}

func rumorOf(name string, log uint64) Rumor {
	cfg := Config{Self: Identity{name, log, log, 0}, Stateless: true, Offers: strings.Repeat("o", MaxOffers)}
	return Rumor{Name: name, Addr: "127.0.0.1:1", Card: cfg.Card(), Boot: liveness.Boot{Name: name, ID: log}}
}

// pass lets ticks go by for the node, and as many intervals for its table.
func (n *Node) pass(ticks uint64) {
	o := n.cfg.Gossip.(*overheard)
	for range ticks {
		o.now += time.Second
		for _, b := range o.table.Advance(o.now).Changed {
			n.Hear(rumorOf(b.Name, b.ID))
		}
	}
	n.tick(waking{n.clock.count.Add(ticks), ticks, true})
	n.update(n.connect)
}

func TestNothingRemainsOfStatelessMembers(t *testing.T) {
	n := still(t)
	for log := uint64(2); log < 10_002; log++ {
		r := rumorOf(fmt.Sprint(log), log)
		n.tell(r, liveness.Listed, liveness.Spoke)
		if p := n.Peers(); len(p) != 1 || p[0].Suspected || !p[0].Stateless || len(p[0].Offers) != MaxOffers {
			t.Fatalf("the peers are %+v", p)
		}
		n.Send(log, []byte("x"))
		if log%2 == 0 { // forgotten before gossip knows
			n.connector.dialled(n.view.members[r.Name], n.Peers()[0].Identity, Identity{}, syscall.ECONNREFUSED)
			n.Forget(log)
			n.pass(1)
		}
		n.tell(r, liveness.Closed, liveness.Unlisted)
		n.Forget(log)
		n.tell(r, liveness.Listed, liveness.Unlisted) // a stale card
		n.pass(1)
	}
	last := rumorOf("never forgotten by the handler", 1<<20)
	n.tell(last, liveness.Spoke)
	n.pass(1000)
	if v := n.view; len(v.logs)+len(v.members)+len(v.pending)+len(n.connector.backlogs.byLog) > 0 {
		t.Errorf("%d logs, %d members and %d backlogs remain", len(v.logs), len(v.members), len(n.connector.backlogs.byLog))
	}
}

func TestFailedDials(t *testing.T) {
	n, r := still(t), rumorOf("a", 2)
	n.tell(r, liveness.Listed, liveness.Spoke)
	m := n.view.members["a"]
	fail := func(err error) { n.connector.dialled(m, Identity{"a", 2, 2, 0}, Identity{}, err) }
	n.Watch(2)
	fail(errors.New("no route to host"))
	if m.suspected() {
		t.Error("a dial that the network failed left no time for a relay")
	}
	fail(syscall.ECONNREFUSED)
	if !m.suspected() || n.cfg.Gossip.(*overheard).deaths.Load() != 1 {
		t.Error("a refused dial raised no suspicion, here or elsewhere")
	}
	for range 3 {
		n.Watch(2)
		fail(errors.New("no route to host"))
		n.pass(redialTicks)
		n.tell(r, liveness.Listed, liveness.Spoke)
		if !m.suspected() {
			t.Fatal("gossip overruled the dials to a peer that is wanted")
		}
	}
	n.Forget(2)
	n.pass(wantTicks)
	n.tell(r, liveness.Spoke)
	if peers := n.Peers(); len(peers) != 1 || peers[0].Suspected {
		t.Errorf("a member that speaks stays suspected, or forgotten: %+v", peers)
	}
}

func TestEachMessageExpiresByItsOwnAge(t *testing.T) {
	n := still(t)
	const ticks = 10 * backlogTicks
	for range ticks {
		n.Send(2, []byte("x"))
		n.pass(1)
	}
	if held := ticks - n.Stats().Dropped; held != backlogTicks-1 || len(n.connector.backlogs.byLog[2]) != int(held) {
		t.Errorf("%d messages wait, want those of the last %d ticks", held, backlogTicks)
	}
}

func TestEveryColdPeerBeatsAtAFixedCost(t *testing.T) {
	n := still(t)
	v := &n.view
	const size = 1000
	for i := range uint64(size) {
		n.tell(rumorOf(fmt.Sprint(i), i+2), liveness.Spoke)
	}
	beaten := map[Identity]bool{}
	for range size/maxBeats + 1 {
		v.news = news{}
		v.beat()
		if len(v.news.beats) > maxBeats {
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
