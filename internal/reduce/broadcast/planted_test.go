package broadcast_test

import (
	"errors"
	"slices"
	"testing"
)

// Each flaw wraps the real state machine, and spoils what goes in or comes out.

// selfCounting counts its own ticks for every process.
type selfCounting struct {
	detector
	ticks uint64
}

func (d *selfCounting) Beat() beat         { d.ticks++; return d.detector.Beat() }
func (d *selfCounting) Counter(int) uint64 { return d.ticks }

// hoarding passes no heartbeat on, as in a simple network.
type hoarding struct{ detector }

func (d hoarding) Receive(b beat) (beat, bool) {
	d.detector.Receive(b)
	return beat{}, false
}

// credulous believes the last heartbeat, however old.
type credulous struct {
	detector
	last map[int]uint64
}

func (d credulous) Receive(b beat) (beat, bool) {
	d.last[b.Path[0]] = b.Count
	return d.detector.Receive(b)
}

func (d credulous) Counter(q int) uint64 { return d.last[q] }

// shortcutting takes every process for a neighbor.
type shortcutting struct{ detector }

func (shortcutting) Route(q int) []int { return []int{q} }

func flawedDetector(wrap func(detector) detector) func(uint64) error {
	return func(seed uint64) error {
		return checkDetector(seed, func(p int) detector { return wrap(soundDetector(p)) })
	}
}

func flawed[W any](build func(int, *topology) primitive[W], check func(*history) error, spoil func(*primitive[W])) func(uint64) error {
	return func(seed uint64) error {
		return check(simulate(seed, func(p int, t *topology) primitive[W] {
			process := build(p, t)
			spoil(&process)
			return process
		}))
	}
}

func neverRetries[W any](p *primitive[W]) {
	p.diffuse = func(map[int]uint64) effect[W] { return effect[W]{} }
}

func ignoresHeartbeats[W any](p *primitive[W]) {
	diffuse, ticks := p.diffuse, uint64(0)
	p.diffuse = func(counters map[int]uint64) effect[W] {
		ticks++
		for q := range counters {
			counters[q] = ticks
		}
		return diffuse(counters)
	}
}

func afterReceive[W any](spoil func(in W, e *effect[W])) func(*primitive[W]) {
	return func(p *primitive[W]) {
		receive := p.receive
		p.receive = func(in W) effect[W] {
			e := receive(in)
			spoil(in, &e)
			return e
		}
	}
}

// assumingFaults builds reliable senders that are wrong about how many may crash.
func assumingFaults(faults func(size int) int) func(uint64) error {
	return func(seed uint64) error {
		return simulate(seed, func(p int, t *topology) primitive[packet] {
			return reliableSender(p, &topology{faults: faults(t.size)})
		}).checkReliable()
	}
}

func TestPlantedFlawsAreCaught(t *testing.T) {
	t.Parallel()
	broadcast := func(spoil func(*primitive[plainCopy])) func(uint64) error {
		return flawed(broadcaster, (*history).checkBroadcast, spoil)
	}
	quasi := func(spoil func(*primitive[letterCopy])) func(uint64) error {
		return flawed(quasiReliableSender, (*history).checkQuasiReliable, spoil)
	}
	for _, c := range []struct {
		flaw   string
		breaks error
		run    func(seed uint64) error
	}{
		{"a detector counts its own ticks", errCompleteness, flawedDetector(func(d detector) detector { return &selfCounting{detector: d} })},
		{"a detector passes nothing on", errAccuracy, flawedDetector(func(d detector) detector { return hoarding{d} })},
		{"a detector believes old heartbeats", errMonotony, flawedDetector(func(d detector) detector { return credulous{d, map[int]uint64{}} })},
		{"a detector forgets the path", errRoute, flawedDetector(func(d detector) detector { return shortcutting{d} })},

		{"a broadcaster skips itself", errValidity, broadcast(func(p *primitive[plainCopy]) {
			start := p.start
			p.start = func(body, to int) effect[plainCopy] { return effect[plainCopy]{send: start(body, to).send} }
		})},
		{"a broadcast is never retried", errAgreement, broadcast(neverRetries)},
		{"every copy is delivered", errIntegrity, broadcast(afterReceive(func(in plainCopy, e *effect[plainCopy]) {
			e.delivered = []int{in.Body}
		}))},
		{"a broadcast is retried on a timer", errQuiescence, broadcast(ignoresHeartbeats)},
		{"others' retries are not passed on", errQuiescence, broadcast(afterReceive(func(_ plainCopy, e *effect[plainCopy]) {
			if e.delivered == nil {
				e.send = nil
			}
		}))},

		{"a letter is never retried", errQuasiNoLoss, quasi(neverRetries)},
		{"a letter is retried on a timer", errQuiescence, quasi(ignoresHeartbeats)},
		{"anyone opens a letter", errIntegrity, quasi(afterReceive(func(in letterCopy, e *effect[letterCopy]) {
			if in.Round == 0 && len(e.send) > 0 && !slices.Contains(e.delivered, in.Body.Body) {
				e.delivered = append(e.delivered, in.Body.Body)
			}
		}))},

		{"a send completes on its own acknowledgement", errNoLoss, assumingFaults(func(int) int { return 0 })},
		{"a send waits for every process", errCompletion, assumingFaults(func(size int) int { return size - 1 })},
		{"a send is retried on a timer", errQuiescence, flawed(reliableSender, (*history).checkReliable, ignoresHeartbeats)},
	} {
		caught := false
		for seed := uint64(0); seed < networkSeeds && !caught; seed++ {
			caught = errors.Is(c.run(seed), c.breaks)
		}
		if !caught {
			t.Errorf("%s, and the check of %v never failed", c.flaw, c.breaks)
		}
	}
}
