package sim

import (
	"errors"
	"fmt"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// host is a machine. It outlives its boots, and its resources outlive its log.
type host struct {
	index    int
	name     string
	speed    time.Duration // of its clock
	oneWrite bool

	disk      *disk
	boot      *boot          // nil while it is down
	gone      bool           // it will never return
	resources [2]*resource   // "kv" goes with its log, and "db" stays
	suspected bool           // by anyone, ever
	logs      map[string]int // how many each of its names has had
	stateless bool
	bare      bool     // it is a witness, which serves no database
	wire      uint8    // the version that it speaks, and so the release that it passes for
	evictions []uint64 // those of its logs that an operator has evicted

	configured []protocol.Resource // those that its boot has, or is to add
}

// boot is one run of a host.
type boot struct {
	*host
	self              protocol.Member
	core              *protocol.Node
	work              protocol.Work
	began             time.Duration
	thaw              time.Duration // it is frozen until then
	armed             time.Duration // when its timer fires
	ended             bool
	draining, drained bool
	offers            protocol.Offers
	speaks            uint8                   // its host's version when it started
	view              [maxHosts]protocol.Peer // what it has been told of each host
	met               map[uint64]bool         // the logs that it has seen up
	begun             []*history              // the transactions that it has
	watched           map[*history]*watched
	report            protocol.Report   // the last
	searches          []protocol.Search // that an operator has yet to act on
}

// A log identity is its host's index and a count, and a boot adds its number,
// so that a trace is easy to read.
func hostOf(log uint64) int { return int(log>>8&0xff) - 1 }

func (w *world) addHost() *host {
	h := &host{index: len(w.hosts), name: string(rune('a' + len(w.hosts))), speed: 1, wire: latestWire}
	h.disk = &disk{self: protocol.Member{Name: h.name, Log: uint64(h.index+1) << 8}}
	h.logs = map[string]int{h.name: 1}
	h.resources = [2]*resource{{name: "kv", store: new(store)}, {name: "db", durable: true, store: new(store)}}
	w.hosts = append(w.hosts, h)
	return h
}

// latestWire is the version that this code speaks.
const latestWire = 3

// old reports whether h passes for the first release.
func (h *host) old() bool { return h.wire == 1 }

func (h *host) newName() string { return fmt.Sprint(h.name[:1], len(h.logs)+1) }

// durable counts the hosts that have a disk.
func (w *world) durable() (count int) {
	for _, h := range w.hosts {
		if !h.stateless {
			count++
		}
	}
	return count
}

func (b *boot) holds(id protocol.ID) bool {
	_, _, open := b.core.Status().Detectors(id)
	return open
}

// holder returns the boot that is running on a log, or nil.
func (w *world) holder(log uint64) *boot {
	b := w.hosts[hostOf(log)].boot
	if b != nil && b.self.Log == log {
		return b
	}
	return nil
}

func (w *world) start(h *host) {
	if h.boot != nil || h.gone {
		return
	}
	resources := []protocol.Resource{{Name: "kv", Forgetter: true}, {Name: "db", Forgetter: true, Lister: true, Adoptable: !h.old()}}
	if h.bare {
		resources = resources[:1]
	}
	if h.stateless {
		name := h.name // a pod may keep its name
		resources = resources[1:]
		if w.chance(0.8) {
			name = h.newName()
		}
		w.renew(h, name)
	} else {
		h.disk.self.Starts++
	}
	self := &h.disk.self
	self.Boot = self.Log<<8 | uint64(self.Starts&0xff)
	w.logf("%s starts, as boot %x", h.name, self.Boot)
	cfg := protocol.Config{
		Self: *self, Resources: w.startingResources(h, resources), AddsResources: w.changing, SweepInterval: forever, Seed: w.rng.Uint64(),
		Faults: w.faults, AllowBlocking: w.durable() <= 2*w.faults, OneWrite: h.oneWrite, VoteTimeout: voteTimeout,
		Patience: patience, Retry: retry, Linger: linger, Retention: w.retention,
		MaxBacklog: w.backlog, MaxBacklogBytes: 1 << 20,
	}
	if h.wire == latestWire {
		cfg.RunLength = w.runLength
	}
	core, err := protocol.Start(cfg, w.read(h.disk))
	if errors.Is(err, protocol.ErrEvicted) {
		w.abandon(h)
		return
	} else if err != nil {
		w.violate("recovery", "%s cannot start: %v", h.name, err)
	}
	b := &boot{met: map[uint64]bool{}, speaks: h.wire, offers: cfg.Offers(), host: h, self: *self, core: core, began: w.now, watched: make(map[*history]*watched)}
	h.boot = b
	w.step(b, func() {})
	w.noticeLater(h)
}

func (w *world) crash(h *host) {
	b := h.boot
	if b == nil {
		return
	}
	w.logf("%s crashes", h.name)
	b.ended = true
	h.boot = nil
	w.ends[b.self.Boot] = ending{w.now, b.draining, b.drained}
	w.stats.count(b.core.Status().Counters())
	w.loseTail(h.disk)
	for _, r := range h.resources {
		w.interrupt(b, r)
	}
	w.noticeLater(h)
}

// ending is how a boot ended.
type ending struct {
	at            time.Duration
	leaving, left bool
}

// wipe loses a host's log.
func (w *world) wipe(h *host) {
	w.crash(h)
	w.logf("%s is wiped", h.name)
	if !h.stateless {
		w.lastLoss = w.now
		w.renew(h, h.name)
	}
}

// renew gives a host a new, empty log.
func (w *world) renew(h *host, name string) {
	log := h.disk.self.Log + 1
	if log&0xff == 0 {
		log += 1<<16 - 1<<8 // the count carries over the host's index
	}
	h.name = name
	h.disk = &disk{self: protocol.Member{Name: name, Log: log}}
	h.logs[name]++
	h.resources[0] = &resource{name: "kv", store: new(store)}
}

func (w *world) clock(b *boot) time.Duration { return (w.now - b.began) * b.speed }

// step runs one event at a boot and carries out its work, as package commit does.
func (w *world) step(b *boot, event func()) {
	w.stats.Steps++
	b.core.Advance(w.clock(b))
	event()
	work := &b.work
	b.core.Collect(work)
	for i := range work.Records {
		w.append(b, &work.Records[i])
	}
	if errors.Is(work.Halt, protocol.ErrEvicted) {
		w.abandon(b.host)
		return
	} else if work.Halt != nil {
		w.violate("halt", "%s: %v", b.name, work.Halt)
	}
	w.checkDetectors(b)
	if work.Flush {
		w.flush(b)
	}
	for i := range work.Messages {
		w.send(b, &work.Messages[i])
	}
	for _, c := range work.Calls {
		w.call(b, c)
	}
	for _, n := range work.Notices {
		w.checkNotice(b, n)
	}
	for i := range work.Reports {
		w.checkReport(b, &work.Reports[i])
	}
	b.searches = append(b.searches, work.Searches...)
	for _, a := range work.Alarms {
		w.logf("%s raises an alarm: %s", b.name, a.Text)
		if a.Kind == protocol.Contradiction {
			w.violate("agreement", "%s: %v is %s", b.name, a.Tx, a.Text)
		}
	}
	w.arm(b, work.Wake)
}

func (w *world) arm(b *boot, wake time.Duration) {
	at := max(b.began+(wake+b.speed-1)/b.speed, w.now+1)
	if b.armed > w.now && b.armed <= at {
		return
	}
	b.armed = at
	w.after(at-w.now, b, func() {
		if b.armed == at {
			w.step(b, func() {})
		}
	})
}
