package link

import (
	"net"
	"slices"
	"strings"
	"testing"
	"time"
)

// poked counts the pokes at a socket.
type poked struct {
	net.Conn
	count int
}

func (p *poked) SetReadDeadline(time.Time) error {
	p.count++
	return nil
}

// Each script has a letter for a tick. Before it, d is data sent, w a Watch, and
// h a byte heard. At it, a is a heartbeat that asks for one, b one that does
// not, and p a poke.
func TestPaceOfALink(t *testing.T) {
	idle := strings.Repeat(".", idleBeatTicks-1)
	for name, c := range map[string]struct {
		gossipWatches        bool
		events, beats, pokes string
	}{
		"idle, it says nothing":             {true, idle + idle, idle + idle, idle + idle},
		"data costs one heartbeat":          {true, "dh......", "a.......", "p......."},
		"it asks until it is answered":      {true, "d....h..", "a.a.a...", "ppppp..."},
		"a watch outlasts the answers":      {true, "wh.h.h.h.h.h..", "a.a.a.a.a.a...", "p.p.p.p.p.p..."},
		"without gossip, it beats and asks": {false, idle + ".......h.", idle + "b.....a..", idle + "......p.."},
	} {
		socket := &poked{}
		s := silence{clock: newClock(false), socket: &watchedConn{Conn: socket}}
		beats, pokes := slices.Repeat([]byte("."), len(c.events)), slices.Repeat([]byte("."), len(c.events))
		for i, event := range c.events {
			switch event {
			case 'd':
				s.hurry(busyTicks)
			case 'w':
				s.hurry(watchTicks)
			case 'h':
				s.socket.heard.Store(true)
			}
			socket.count = 0
			if due, _ := s.pass(waking{s.clock.advance(1), 1, (i+1)%idleBeatTicks == 0}, c.gossipWatches); s.asking.Swap(false) {
				beats[i] = 'a'
			} else if due {
				beats[i] = 'b'
			}
			if socket.count > 0 {
				pokes[i] = 'p'
			}
		}
		if string(beats) != c.beats || string(pokes) != c.pokes {
			t.Errorf("%s: %s gave the heartbeats %s and the pokes %s", name, c.events, beats, pokes)
		}
	}
}

func TestDozeIsNotChargedToADeadlineSetDuringIt(t *testing.T) {
	c := newClock(false)
	deadline := c.rouse(busyTicks)
	if now := c.advance(idleBeatTicks); now >= deadline {
		t.Errorf("one waking took the clock to %d, past %d", now, deadline)
	}
	if before := c.advance(1); c.advance(idleBeatTicks) != before+idleBeatTicks {
		t.Error("an undisturbed doze was not counted")
	}
}
