package replicas

import (
	"flag"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

var (
	soakLength = flag.Duration("soak", 3*time.Second, "how long the soak run goes on making faults")
	soakSeed   = flag.Uint64("seed", 1, "seed of the soak run's faults and transfers")
)

const (
	replicas = 2 // of each book
	clients  = 10

	// The transfers of all but the brisk clients dawdle at a random step, so that
	// a light load has some at each.
	brisk     = 2
	maxDawdle = 400 * time.Millisecond
	// Some outages are too short to be noticed, and some long enough for a
	// replica to be given up.
	maxOutage = 4 * time.Second
)

// soak is a cluster under load and random faults. The seed fixes the faults
// and what each client orders, but not how they interleave.
type soak struct {
	*cluster
	dice   *rand.Rand
	slots  []atomic.Pointer[member] // the tellers that clients are sent to, by book
	faults map[string]int

	commits  atomic.Int64
	stopping atomic.Bool
	running  sync.WaitGroup
}

func TestSoak(t *testing.T) {
	t.Parallel()
	var servers []*sqltest.Server
	for _, k := range installed(t) {
		servers = append(servers, sqltest.Start(t, k))
	}
	s := &soak{cluster: start(t, servers...), dice: rand.New(rand.NewPCG(*soakSeed, 0)), faults: make(map[string]int)}
	s.sweep, s.slots = 0, make([]atomic.Pointer[member], replicas*len(s.books))
	for i := range s.slots {
		s.slots[i].Store(s.launch(s.books[i/replicas]))
	}
	s.awaitWhole()
	for i := range uint64(clients) {
		s.running.Go(func() { s.client(rand.New(rand.NewPCG(*soakSeed, 1+i)), i >= brisk) })
	}
	t.Cleanup(func() { s.stopping.Store(true) })

	rounds := 0
	for began := time.Now(); time.Since(began) < *soakLength; rounds++ {
		s.round(s.dice.IntN(40) == 0)
	}
	s.round(true)
	s.stopping.Store(true)
	s.running.Wait()
	committed := s.audit()

	told := make(map[commit.Outcome]int)
	for _, x := range s.transfers {
		if x.id != (commit.ID{}) {
			told[x.told]++
		}
	}
	t.Logf("seed %d, %v, %d rounds, %d replicas started; faults: %v", *soakSeed, *soakLength, rounds+1, len(s.tellers), s.faults)
	t.Logf("transfers: %d committed, %d aborted, and %d in doubt, of which %d had committed",
		told[commit.Committed], told[commit.Aborted], told[commit.Pending], len(committed)-told[commit.Committed])
}

// client orders transfers among two or more books, as if through a load balancer.
func (s *soak) client(dice *rand.Rand, dawdles bool) {
	for !s.stopping.Load() {
		var tellers []*member
		left := dice.IntN(len(s.books) + 1)
		for b := range s.books {
			if m := s.slots[b*replicas+dice.IntN(replicas)].Load(); b != left || len(s.books) == 2 {
				tellers = append(tellers, m)
			}
		}
		o := order{Account: dice.IntN(accounts), Interactive: dice.IntN(2) == 0}
		if dawdles {
			o.Hold = hold{steps[dice.IntN(len(steps))], 1 + time.Duration(dice.Int64N(int64(maxDawdle)))}
		}
		x := s.newTransfer(s.slots[dice.IntN(len(s.slots))].Load(), o, tellers...)
		if anywhere := dice.IntN(2) == 0; anywhere && !o.Interactive {
			for i := range x.Legs {
				x.Legs[i].Node = commit.Anywhere
			}
		}
		s.send(x)
		if x.told == commit.Committed {
			s.commits.Add(1)
			time.Sleep(10 * time.Millisecond)
		} else {
			time.Sleep(maxDawdle / 2)
		}
	}
}

// fault is something that has been done to a process.
type fault struct {
	mend   func()
	drains bool // it may have to wait for other faults to be mended
}

// round strikes a few processes together, or in a blackout all of them. It mends
// them, and waits for commits, but not for the cluster to be at rest.
func (s *soak) round(blackout bool) {
	targets := s.dice.Perm(len(s.witnesses) + len(s.slots) + len(s.books))
	if blackout {
		s.faults["everything killed"]++
	} else {
		targets = targets[:1+s.dice.IntN(3)]
	}
	var faults []fault
	for _, i := range targets {
		kind := []string{"killed", "frozen", "deployed"}[s.dice.IntN(3)]
		if blackout {
			kind = "killed"
		}
		if slot := i - len(s.witnesses); slot < 0 {
			faults = append(faults, s.strikeWitness(s.witnesses[i], kind))
		} else if slot < len(s.slots) {
			faults = append(faults, s.strikeTeller(&s.slots[slot], kind))
		} else {
			faults = append(faults, s.strikeServer(s.books[slot-len(s.slots)].Server, kind))
		}
	}
	time.Sleep(time.Duration(s.dice.Float64() * s.dice.Float64() * float64(maxOutage)))
	for _, drains := range []bool{false, true} {
		for _, f := range slices.Backward(faults) {
			if f.drains == drains {
				f.mend()
			}
		}
	}
	before := s.commits.Load()
	defer s.explain()
	proctest.Eventually(s.t, func() error { return unless(s.commits.Load() >= before+2*clients, "transfers have stopped committing") })
}

func (s *soak) strikeWitness(w *member, kind string) fault {
	restart := func() {
		w.Restart()
		s.await("serving", func(status) bool { return true }, w) // and so heeds SIGTERM
	}
	s.faults["witness "+kind]++
	switch kind {
	case "killed":
		w.Kill()
		return fault{mend: restart}
	case "frozen":
		w.Pause()
		return fault{mend: w.Resume}
	}
	// Witnesses are deployed one at a time, as a StatefulSet is.
	replace := s.dice.IntN(4) == 0
	return fault{drains: true, mend: func() {
		s.drain(w)
		if replace {
			s.faults["witness given a new log"]++
			s.wipe(w)
		}
		restart()
		s.await("ready", func(s status) bool { return s.Ready && s.Tolerates > 0 }, s.witnesses...)
	}}
}

func (s *soak) strikeTeller(slot *atomic.Pointer[member], kind string) fault {
	m := slot.Load()
	replace := func() { slot.Store(s.launch(m.book)) }
	s.faults["replica "+kind]++
	switch kind {
	case "killed":
		m.Kill()
		return fault{mend: replace}
	case "frozen":
		m.Pause()
		return fault{mend: m.Resume}
	}
	replace()
	m.Signal(syscall.SIGTERM)
	return fault{drains: true, mend: func() { s.awaitDrained(m) }}
}

func (s *soak) strikeServer(db *sqltest.Server, kind string) fault {
	restart := func() { db.Restart(s.t) }
	s.faults["database "+kind]++
	switch kind {
	case "killed":
		db.Kill()
		return fault{mend: restart}
	case "frozen":
		return fault{mend: db.Pause(s.t)}
	}
	return fault{drains: true, mend: func() {
		db.Stop()
		restart()
	}}
}
