package broadcast_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/reduce/broadcast"
	"github.com/nbac/nbac/internal/testkit/seeded"
)

const networkSeeds = 200

// The paper's properties. A check returns one of these, wrapped.
var (
	errCompleteness = errors.New("HB-completeness")
	errMonotony     = errors.New("HB-accuracy: nondecreasing")
	errAccuracy     = errors.New("HB-accuracy: unbounded")
	errRoute        = errors.New("a route retraces links")
	errValidity     = errors.New("validity")
	errAgreement    = errors.New("agreement")
	errIntegrity    = errors.New("uniform integrity")
	errQuasiNoLoss  = errors.New("quasi no loss")
	errNoLoss       = errors.New("no loss")
	errCompletion   = errors.New("a correct sender completes")
	errQuiescence   = errors.New("quiescence")
)

func checkDetector(seed uint64, build func(int) detector) error {
	t := newTopology(seed)
	h := newHeartbeats(t, build)
	last, settled := map[[2]int]uint64{}, map[[2]int]uint64{}
	for ; t.now < faultTicks+2*watchTicks; t.now++ {
		h.tick()
		for p, d := range h.detectors {
			for q := range t.size {
				pair, count := [2]int{p, q}, d.Counter(q)
				if count < last[pair] {
					return fmt.Errorf("%w: %d's counter fell at %d", errMonotony, q, p)
				}
				last[pair] = count
				if t.now == faultTicks+watchTicks {
					settled[pair] = count
				}
			}
		}
	}
	for p, d := range h.detectors {
		for q := range t.size {
			switch rose := last[[2]int{p, q}] > settled[[2]int{p, q}]; {
			case p == q || !t.correct(p):
			case rose && !t.correct(q):
				return fmt.Errorf("%w: crashed %d's counter still rises at %d", errCompleteness, q, p)
			case !rose && t.correct(q):
				return fmt.Errorf("%w: correct %d's counter has stopped at %d", errAccuracy, q, p)
			case rose && !t.retraces(p, d.Route(q), q):
				return fmt.Errorf("%w: %v from %d to %d", errRoute, d.Route(q), p, q)
			}
		}
	}
	return nil
}

// retraces reports whether working links lead from q to p, backwards along route.
func (t *topology) retraces(p int, route []int, q int) bool {
	for _, hop := range route {
		if !slices.Contains(t.neighbors[hop], p) || t.dead[[2]int{hop, p}] {
			return false
		}
		p = hop
	}
	return p == q
}

// common checks what every primitive promises.
func (h *history) common(addressed bool) (err error) {
	for p, counts := range h.delivered {
		for body, count := range counts {
			neverSent := body >= len(h.from) || addressed && h.to[body] != p
			if count > 1 || neverSent {
				err = fmt.Errorf("%w: %d delivered message %d, %d times", errIntegrity, p, body, count)
			}
		}
	}
	if h.lateSends > 0 {
		err = errors.Join(err, fmt.Errorf("%w: %d messages long after the last fault", errQuiescence, h.lateSends))
	}
	return err
}

func (h *history) checkBroadcast() error {
	err := h.common(false)
	for body, from := range h.from {
		if h.correct(from) && h.delivered[from][body] == 0 {
			err = errors.Join(err, fmt.Errorf("%w: %d never delivered its message %d", errValidity, from, body))
		}
		var have, lack []int
		for p := range h.size {
			if h.correct(p) && h.delivered[p][body] > 0 {
				have = append(have, p)
			} else if h.correct(p) {
				lack = append(lack, p)
			}
		}
		if have != nil && lack != nil {
			err = errors.Join(err, fmt.Errorf("%w: %v delivered message %d, and %v did not", errAgreement, have, body, lack))
		}
	}
	return err
}

func (h *history) checkQuasiReliable() error {
	err := h.common(true)
	for body, to := range h.to {
		if h.correct(h.from[body]) && h.correct(to) && h.delivered[to][body] == 0 {
			err = errors.Join(err, fmt.Errorf("%w: message %d", errQuasiNoLoss, body))
		}
	}
	return err
}

func (h *history) checkReliable() error {
	err := h.checkQuasiReliable()
	for body, to := range h.to {
		if h.completed[body] && h.correct(to) && h.delivered[to][body] == 0 {
			err = errors.Join(err, fmt.Errorf("%w: message %d", errNoLoss, body))
		}
		if h.correct(h.from[body]) && !h.completed[body] {
			err = errors.Join(err, fmt.Errorf("%w: message %d", errCompletion, body))
		}
	}
	return err
}

type (
	plainCopy  = broadcast.Copy[int, int]
	letter     = broadcast.Letter[int, int]
	letterCopy = broadcast.Copy[int, letter]
	packet     = broadcast.Packet[int, int]
)

func broadcaster(p int, _ *topology) primitive[plainCopy] {
	b := broadcast.NewBroadcast[int, int](p, 0)
	convert := func(w broadcast.Work[int, int]) effect[plainCopy] {
		e := effect[plainCopy]{send: w.Send}
		for _, d := range w.Deliver {
			e.delivered = append(e.delivered, d.Body)
		}
		return e
	}
	return primitive[plainCopy]{
		start:   func(body, _ int) effect[plainCopy] { return convert(b.Broadcast(body)) },
		receive: func(c plainCopy) effect[plainCopy] { return convert(b.Receive(c)) },
		diffuse: func(counters map[int]uint64) effect[plainCopy] { return convert(b.Diffuse(counters)) },
	}
}

func quasiReliableSender(p int, _ *topology) primitive[letterCopy] {
	q := broadcast.NewQuasiReliable[int, int](p, 0)
	convert := func(w broadcast.Work[int, letter]) effect[letterCopy] {
		e := effect[letterCopy]{send: w.Send}
		for _, d := range w.Deliver {
			e.delivered = append(e.delivered, d.Body.Body)
		}
		return e
	}
	return primitive[letterCopy]{
		start:   func(body, to int) effect[letterCopy] { return convert(q.Send(body, to)) },
		receive: func(c letterCopy) effect[letterCopy] { return convert(q.Receive(c)) },
		diffuse: func(counters map[int]uint64) effect[letterCopy] { return convert(q.Diffuse(counters)) },
	}
}

func reliableSender(p int, t *topology) primitive[packet] {
	r := broadcast.NewReliable[int, int](p, t.faults)
	bodies := map[broadcast.ID[int]]int{}
	convert := func(w broadcast.ReliableWork[int, int]) effect[packet] {
		e := effect[packet]{send: w.Send}
		for _, d := range w.Deliver {
			e.delivered = append(e.delivered, d.Body)
		}
		for _, id := range w.Completed {
			e.completed = append(e.completed, bodies[id])
		}
		return e
	}
	return primitive[packet]{
		start: func(body, to int) effect[packet] {
			id, w := r.Send(body, to)
			bodies[id] = body
			return convert(w)
		},
		receive: func(p packet) effect[packet] { return convert(r.Receive(p)) },
		diffuse: func(counters map[int]uint64) effect[packet] { return convert(r.Diffuse(counters)) },
	}
}

func holdsInEveryNetwork(t *testing.T, check func(seed uint64) error) {
	t.Parallel()
	for seed := range seeded.Seeds(networkSeeds) {
		if err := check(seed); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestDetector(t *testing.T) {
	holdsInEveryNetwork(t, func(seed uint64) error { return checkDetector(seed, soundDetector) })
}

func TestBroadcast(t *testing.T) {
	holdsInEveryNetwork(t, func(seed uint64) error { return simulate(seed, broadcaster).checkBroadcast() })
}

func TestQuasiReliable(t *testing.T) {
	holdsInEveryNetwork(t, func(seed uint64) error { return simulate(seed, quasiReliableSender).checkQuasiReliable() })
}

func TestReliable(t *testing.T) {
	holdsInEveryNetwork(t, func(seed uint64) error { return simulate(seed, reliableSender).checkReliable() })
}

// flood runs a complete network that loses nothing until it is silent, and
// counts the messages.
func flood[M any](size int, first M, receive func(p int, m M) []M) (sent int) {
	for queue := []flight[M]{{0, first}}; len(queue) > 0; queue = queue[1:] {
		from := queue[0] // here "to" is the process that sends
		for p := range size {
			if p == from.to {
				continue
			}
			sent++
			for _, next := range receive(p, from.msg) {
				queue = append(queue, flight[M]{p, next})
			}
		}
	}
	return sent
}

// The paper's algorithms would send more than 29! messages here.
func TestAMessageCrossesEachLinkOnce(t *testing.T) {
	const size = 30
	var detectors []detector
	var broadcasters []primitive[plainCopy]
	for p := range size {
		detectors, broadcasters = append(detectors, soundDetector(p)), append(broadcasters, broadcaster(p, nil))
	}
	beats := flood(size, detectors[0].Beat(), func(p int, b beat) []beat {
		if next, news := detectors[p].Receive(b); news {
			return []beat{next}
		}
		return nil
	})
	copies := flood(size, broadcasters[0].start(1, 0).send[0], func(p int, c plainCopy) []plainCopy {
		return broadcasters[p].receive(c).send
	})
	if links := size * (size - 1); beats != links || copies != links {
		t.Errorf("%d heartbeats and %d copies on %d links", beats, copies, links)
	}
}

func TestAShorterPathReplacesTheRoute(t *testing.T) {
	d := quiescent.NewDetector(0)
	for _, path := range [][]int{{1, 2, 3}, {1, 4}, {1, 5, 6}} {
		d.Receive(beat{Count: 1, Path: path})
	}
	if got := d.Route(1); !slices.Equal(got, []int{4, 1}) {
		t.Errorf("route %v, want [4 1]", got)
	}
	d.Forget(1)
	if d.Counter(1) != 0 || len(d.Route(1)) != 0 {
		t.Error("a forgotten process is still known")
	}
}

func TestAForgottenMessageIsNotRetried(t *testing.T) {
	b := broadcast.NewBroadcast[int, int](0, 0)
	forgotten, kept := b.Broadcast(1).Send[0], b.Broadcast(2).Send[0]
	b.Forget(forgotten.ID)
	if w := b.Diffuse(map[int]uint64{1: 1}); len(w.Send) != 1 || w.Send[0].ID != kept.ID {
		t.Errorf("retried %+v, want only the second message", w.Send)
	}
}
