package sim

import (
	"io"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// Run simulates one seed. It writes what happens to trace, unless that is nil.
func Run(seed uint64, trace io.Writer) (Stats, error) {
	w := newWorld(seed, trace)
	err := guard(func() {
		w.populate()
		w.changing = seed%8 == 0
		w.storm()
		w.calm()
	})
	for _, h := range w.hosts {
		if h.boot != nil {
			w.stats.count(h.boot.core.Status().Counters())
		}
	}
	return w.stats, err
}

// weather is how a run is set up, and how hard it is tried.
type weather struct {
	faults      int
	retention   time.Duration
	backlog     int
	runLength   uint64        // of reservations, or 0 if there are none
	fastest     time.Duration // of the clocks
	checkpoints float64       // the chance of one after a write
	blind       bool          // crashes and starts go unnoticed, unless a script says
	chances
	over bool // the storm is

	unfit             bool // a resource may have been
	evicted, released bool // a log has been
	misnamed          bool // two databases share a name
	mixed             bool // some hosts began on the released version
	changing          bool // hosts add and remove resources
}

// chances are those of each small fault.
type chances struct {
	loss, duplicates, refusals, failedRecovery, luckyCrash float64
	slowNetwork, slowDisk, slowResource, slowGossip        float64
}

func fair() weather { return weather{faults: 1, retention: forever, backlog: 1000, fastest: 1} }

// sometimes leaves a fault out of half the runs, so that no kind hides another.
func (w *world) sometimes(most float64) float64 {
	if w.chance(0.5) {
		return 0
	}
	return most * w.rng.Float64()
}

func (w *world) populate() {
	w.weather = fair()
	w.checkpoints = w.sometimes(0.5)
	size := [...]int{2, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7, 8, 9}[w.rng.IntN(17)]
	if size >= 5 && w.chance(0.5) {
		w.faults = 2
	}
	if w.chance(0.05) {
		w.retention = 400 * ms
	}
	if w.chance(0.05) {
		w.backlog = 2
		w.unfit = true
	}
	oneWrite := w.sometimes(2)
	skew := w.sometimes(0.3)
	w.mixed = w.chance(0.05)
	for range size {
		h := w.addHost()
		if w.mixed && w.chance(0.5) {
			h.wire = 1
		}
		h.oneWrite = w.chance(oneWrite)
		if w.chance(skew) {
			h.speed = 3
			w.fastest = 3
		}
	}
	if !w.mixed && w.chance(0.4) {
		w.addReplicas(min(1+w.rng.IntN(5), maxHosts-size))
	}
	if len(w.hosts) > size && w.chance(0.7) {
		w.runLength = 2 << w.rng.IntN(6)
		released := w.sometimes(1) * w.sometimes(1)
		for _, h := range w.hosts {
			if w.chance(released) {
				h.wire = 2
			}
		}
	}
	w.assemble()
	if w.runLength > 0 && w.chance(0.9) {
		w.warmUp()
	}
}

// addReplicas adds stateless hosts. Most share one database with every other
// host, and in some runs there is a second under the same name.
func (w *world) addReplicas(count int) {
	w.misnamed = w.chance(0.2)
	stores := [2]*store{new(store), new(store)}
	for range count {
		w.addHost().stateless = true
	}
	witnesses := count > 0 && w.chance(0.2)
	for _, h := range w.hosts {
		h.bare = witnesses && !h.stateless
		h.resources[1].store = stores[0]
		if w.misnamed && w.chance(0.5) {
			h.resources[1].store = stores[1]
		}
	}
}

// freeze stops a host for a while. What is sent to it waits, and its calls go on.
func (w *world) freeze(h *host) {
	b := h.boot
	if b != nil && b.thaw <= w.now {
		b.thaw = w.now + w.lag(20*ms, 0.5)
		w.logf("%s is frozen for %v", h.name, b.thaw-w.now)
		w.stats.Frozen++
		w.noticeLater(h)
		w.after(b.thaw-w.now, nil, func() { w.noticeLater(h) })
	}
}

// assemble starts every host, and lets them meet.
func (w *world) assemble() {
	for _, h := range w.hosts {
		w.start(h)
	}
	w.clearViews()
	w.beat()
	w.run(2 * linger)
}

// storm runs transactions among faults.
func (w *world) storm() {
	length := 5 * ms << w.rng.IntN(7)
	count := 1 + w.rng.IntN(6)
	trouble := 1.0
	if w.chance(0.004) {
		count = 100 + w.rng.IntN(300)
		trouble = 0.1
		length = time.Duration(count) * ms << w.rng.IntN(4)
		w.stats.Long++
	}
	fine := w.chance(0.05) && !w.unfit
	if !fine {
		w.chances = chances{
			w.sometimes(0.4), w.sometimes(0.3), w.sometimes(0.2), w.sometimes(0.5), w.sometimes(1),
			w.sometimes(0.3), w.sometimes(0.3), w.sometimes(0.2), w.sometimes(1),
		}
	}
	w.logf("weather: %+v", w.weather)
	var troubles []func(*host)
	for _, t := range [...]func(*host){w.restart, w.restart, w.slander, w.slander, w.partition, w.sweep, w.query} {
		if !fine && w.chance(0.6) {
			troubles = append(troubles, t)
		}
	}
	for _, t := range [...]func(*host){w.blackout, w.replace, w.abandon, w.evictAny, w.drain, w.drain, w.freeze, w.promote, w.massacre, w.release, w.upgrade, w.stopAll} {
		if !fine && w.chance(0.12) {
			troubles = append(troubles, t)
		}
	}
	if w.changing && !fine {
		troubles = append(troubles, w.removeResource, w.removeResource)
	}
	for range count {
		at := w.upTo(length)
		w.after(at, nil, func() { w.transact(fine) })
		// Most trouble strikes while a transaction is young.
		for range min(w.rng.IntN(7), 6*len(troubles)) {
			strike := troubles[w.rng.IntN(len(troubles))]
			if w.chance(trouble) {
				w.after(at+w.lag(6*ms, 0.3), nil, func() { strike(w.anyHost()) })
			}
		}
	}
	w.run(length + 700*ms)
	for _, tx := range w.txs {
		if fine && tx.outcome != protocol.Committed {
			w.violate("abort validity", "%v has not committed, though nothing failed", tx.id)
		}
	}
}

func (w *world) anyHost() *host { return w.hosts[w.rng.IntN(len(w.hosts))] }

func (w *world) transact(fine bool) {
	pick := w.anyHost
	amongReplicas := w.runLength > 0 && w.chance(0.8)
	if amongReplicas {
		pick = w.anyReplica
	}
	b := pick().boot
	if b == nil || b.draining || b.thaw > w.now {
		return
	}
	seats := make([]protocol.Branch, 1+w.rng.IntN(min(len(w.hosts)+1, 6)))
	for i := range seats {
		h := pick()
		seats[i] = protocol.Branch{Node: h.name, Resource: h.resources[w.rng.IntN(2)].name}
		if h.stateless {
			seats[i].Resource = "db"
		}
		if h.bare {
			seats[i].Resource = "kv"
		}
		if !w.mixed && w.chance(0.1) {
			seats[i] = protocol.Branch{Node: protocol.Anywhere, Resource: "db"}
		}
	}
	tx := w.begin(b, seats)
	end := w.submit
	switch {
	case w.chance(0.03):
		end = w.commitInOnePhase
	case fine:
	case w.chance(0.05):
		end = w.withdraw
	case amongReplicas && w.chance(0.3):
		end = w.submitUnheard
	}
	// Until then it is an exception to the floor.
	w.after(w.lag(1, w.slowResource), b, func() { end(tx) })
}

// later runs the end of a fault, unless the storm is over by then.
func (w *world) later(do func()) {
	w.after(w.lag(4*ms, 0.5), nil, func() {
		if !w.over {
			do()
		}
	})
}

func (w *world) restart(h *host) {
	w.crash(h)
	w.later(func() { w.start(h) })
}

func (w *world) blackout(*host) {
	for _, h := range w.hosts {
		w.restart(h)
	}
}

// massacre kills many stateless hosts at once, as when a machine dies.
func (w *world) massacre(*host) {
	for _, h := range w.hosts {
		if h.stateless && w.chance(0.8) {
			w.restart(h)
		}
	}
}

func (w *world) replace(h *host) {
	w.wipe(h)
	w.later(func() { w.start(h) })
}

func (w *world) abandon(h *host) {
	w.crash(h)
	w.logf("%s will never return", h.name)
	h.gone = true
	if !h.stateless {
		w.lastLoss = w.now
	}
}

// slander makes some hosts suspect one for a while, whatever the truth.
func (w *world) slander(h *host) {
	for _, other := range w.hosts {
		if w.chance(0.6) {
			w.tell(other.boot, h, true)
			w.later(func() { w.notice(other.boot, h) })
		}
	}
}

// partition cuts a host, or a random side, off: wholly or partly, one way or both.
func (w *world) partition(h *host) {
	side := uint64(1) << h.index
	if w.chance(0.3) {
		side |= w.rng.Uint64()
	}
	out := w.chance(0.8)
	in := w.chance(0.8)
	share := min(0.5+w.rng.Float64(), 1)
	for i, a := range w.hosts {
		for j, b := range w.hosts {
			if side>>i&1 == 1 && side>>j&1 == 0 && w.chance(share) {
				w.logf("cut %s>%s: %t, %s>%s: %t", a.name, b.name, out, b.name, a.name, in)
				w.cut[i][j] = out
				w.cut[j][i] = in
			}
		}
	}
	w.noticeLater(h)
	w.later(func() {
		w.heal()
		w.noticeLater(h)
	})
}

func (w *world) heal() {
	w.logf("the network heals")
	w.cut = [maxHosts][maxHosts]bool{}
}

func (w *world) query(h *host) {
	b := h.boot
	if b != nil && len(w.txs) > 0 {
		w.step(b, func() { b.core.Query(w.txs[w.rng.IntN(len(w.txs))].id, protocol.Purpose(w.rng.IntN(3))) })
	}
}
