package admission

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// These tests run on synctest's clock, so no wait in them takes any real time.

func gateOf(size int) *Gate { return New(func() int { return size }) }

// aged returns a request of a transaction that began so many seconds ago.
func aged(seconds int, standing Standing) Request {
	return Request{Began: time.Now().Add(-time.Duration(seconds) * time.Second), Standing: standing}
}

// applicant is a call of Enter that may still be waiting.
type applicant struct {
	pass *Pass
	err  error
	done chan struct{}
}

// apply returns once the request has been answered, or is in line.
func apply(ctx context.Context, g *Gate, r Request) *applicant {
	a := &applicant{done: make(chan struct{})}
	go func() {
		defer close(a.done)
		a.pass, a.err = g.Enter(ctx, r)
	}()
	synctest.Wait()
	return a
}

func (a *applicant) waits() bool {
	synctest.Wait()
	select {
	case <-a.done:
		return false
	default:
		return true
	}
}

func (a *applicant) admitted() bool { return !a.waits() && a.err == nil }

// holder is work that gives its pass back when it is told to yield.
type holder struct {
	*applicant
	busy    bool
	yielded atomic.Bool
}

func (h *holder) Idle() bool { return !h.busy }

func (h *holder) Yield() {
	h.yielded.Store(true)
	h.pass.Leave()
}

func hold(t *testing.T, g *Gate, seconds int, busy bool) *holder {
	h := &holder{busy: busy}
	r := aged(seconds, Newcomer)
	r.Holder = h
	h.applicant = apply(t.Context(), g, r)
	return h
}

func TestTheOldestGoesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gateOf(1)
		first := apply(t.Context(), g, aged(0, Newcomer))
		young := apply(t.Context(), g, aged(1, Insider))
		old := apply(t.Context(), g, aged(9, Newcomer))
		first.pass.Leave()
		first.pass.Leave() // This must not free a second connection.
		if !old.admitted() || !young.waits() {
			t.Fatalf("the gate is at %+v", g.Stats())
		}
		old.pass.Leave()
		if !young.admitted() {
			t.Fatalf("the gate is at %+v", g.Stats())
		}
	})
}

func TestConnectionsAreSparedOnlyWhileInsidersNeedThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gateOf(2)
		apply(t.Context(), g, aged(9, Newcomer))
		second := apply(t.Context(), g, aged(9, Newcomer))
		if !second.admitted() {
			t.Fatal("newcomers could not use the whole pool")
		}
		insider := apply(t.Context(), g, aged(1, Insider))
		newcomer := apply(t.Context(), g, aged(5, Newcomer))
		second.pass.Leave()
		if !insider.admitted() {
			t.Fatal("a newcomer took the spare connection")
		}
		insider.pass.Leave()
		if !newcomer.waits() {
			t.Fatal("the spare connection was not kept")
		}
		time.Sleep(spareLife + stall)
		if !newcomer.admitted() {
			t.Fatal("the spare connection was kept for good")
		}
	})
}

func TestTheYoungestIdleTransactionYields(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gateOf(4)
		older := hold(t, g, 9, false)
		younger := hold(t, g, 3, false)
		youngestIdle := hold(t, g, 2, false)
		busy := hold(t, g, 1, true)
		insider := apply(t.Context(), g, aged(5, Insider))
		time.Sleep(4 * stall)
		if !insider.admitted() || !youngestIdle.yielded.Load() {
			t.Fatalf("the gate is at %+v", g.Stats())
		}
		if older.yielded.Load() || younger.yielded.Load() || busy.yielded.Load() {
			t.Fatal("another yielded too")
		}
	})
}

func TestAWaitHasABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gateOf(1)
		oldest := hold(t, g, 9, false)
		r := aged(1, Insider)
		r.Patience = time.Second
		stuck := apply(t.Context(), g, r)
		ctx, cancel := context.WithCancel(t.Context())
		cancelled := apply(ctx, g, aged(1, Newcomer))
		cancel()
		time.Sleep(2 * r.Patience)
		if stuck.waits() || !errors.Is(stuck.err, ErrStuck) || oldest.yielded.Load() {
			t.Errorf("the insider got %v", stuck.err)
		}
		if cancelled.waits() || !errors.Is(cancelled.err, context.Canceled) {
			t.Errorf("the newcomer got %v", cancelled.err)
		}
		stats := g.Stats()
		if stats.Waiting != 0 || stats.TurnedAway != 2 || stats.Waited < r.Patience {
			t.Errorf("the gate is at %+v", stats)
		}
	})
}

func TestOneThatCannotFinishMakesWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := gateOf(1)
		within := func(d time.Duration) *applicant {
			r := aged(0, Newcomer)
			r.Deadline = time.Now().Add(d)
			return apply(t.Context(), g, r)
		}
		first := within(time.Second)
		late := within(time.Second)
		time.Sleep(900 * time.Millisecond)
		last := within(time.Second)
		first.pass.Leave()
		if late.waits() || !errors.Is(late.err, ErrOverloaded) || !last.admitted() {
			t.Fatalf("the late one got %v", late.err)
		}

		// It is let in if nobody else wants the connection.
		alone := within(time.Second)
		time.Sleep(900 * time.Millisecond)
		last.pass.Leave()
		if !alone.admitted() {
			t.Fatalf("the only one got %v", alone.err)
		}
	})
}

func TestAPoolWithNoLimitAdmitsAll(t *testing.T) {
	g := gateOf(0)
	for range 1000 {
		if _, err := g.Enter(t.Context(), aged(0, Newcomer)); err != nil {
			t.Fatal(err)
		}
	}
}
