package gossip

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/liveness"
)

// Counts of calls of Check, which come once a second on a LAN.
const (
	pollChecks    = 2 // After this many with no answer to any datagram, a few members are asked.
	silentChecks  = 5 // After this many, datagrams are not relied on.
	blockedChecks = 4 // After this many polls of members whose links work, UDP counts as blocked.
	watchChecks   = 6 // Watched boots are asked once in this many.
)

// maxPolled is how many members one poll asks.
const maxPolled = 5

// health follows whether this node's datagrams are answered. If they are not,
// either it is cut off, and should soon know, or UDP is blocked.
type health struct {
	answers uint64    // Node.answers was this at the last check.
	quiet   int       // It has not risen for this many checks.
	ignored int       // In this many of them, a member whose link works was polled.
	warned  bool      // The log has been told that UDP is blocked.
	polls   []profile // They are to be asked at the next review.
}

// Check takes one step in following whether datagrams get through, and reports whether they do.
func (n *Node) Check() (working bool) {
	var warn bool
	n.note(func(d *directory, now time.Duration) {
		d.check(n.answers.Load(), now)
		h := &d.health
		working = h.answers > 0 && h.quiet < silentChecks
		warn = h.ignored >= blockedChecks && !h.warned
		h.warned = h.warned || warn
	})
	if warn {
		n.running.Go(func() { // The caller must not wait for the log.
			n.log.Warn("UDP seems to be blocked, so a link is kept to every member: open the port for UDP too", "addr", n.Addr())
		})
	}
	return working
}

// Blocked reports whether members that answer over links do not answer datagrams.
func (n *Node) Blocked() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.directory.health.ignored >= blockedChecks
}

func (d *directory) check(answers uint64, now time.Duration) {
	d.watched.checks++
	if d.watched.checks >= watchChecks {
		d.askWatched(now)
	}
	h := &d.health
	if answers != h.answers {
		*h = health{answers: answers, warned: h.warned}
		return
	}
	h.quiet++
	if h.quiet < pollChecks {
		return
	}
	// Members with a disk come first, since nothing commits without them.
	var durable, ephemeral []profile
	for _, p := range d.audience() {
		switch {
		case !d.table.Standing(d.bootOf(p)).Trusted():
		case p.Ephemeral:
			ephemeral = append(ephemeral, p)
		default:
			durable = append(durable, p)
		}
	}
	polled := slices.Concat(durable, ephemeral)
	for _, p := range polled[:min(len(polled), maxPolled)] {
		// The table asks a boot with no link by datagram itself.
		if d.table.Report(d.bootOf(p), liveness.Questioned, now).HasLink() {
			h.polls = append(h.polls, p)
		}
	}
	if len(h.polls) > 0 {
		h.ignored++
	}
}

// watched holds the boots whose death this node has to notice sooner than
// memberlist would. Each costs two datagrams in watchChecks, until some member
// raises an alert.
type watched struct {
	boots     []liveness.Boot
	checks    int           // There have been this many since they were last asked.
	askedAt   time.Duration // They were last asked then.
	nextAlert time.Duration // This node raises no alert before then.
}

// alertIntervals is the least time between alerts, in the whole cluster.
const alertIntervals = 5

// SetWatched replaces the boots that are watched. One that is new is asked at
// once, since it may have frozen together with its last watcher.
func (n *Node) SetWatched(boots []liveness.Boot) {
	n.note(func(d *directory, now time.Duration) {
		for _, b := range boots {
			if !slices.Contains(d.watched.boots, b) {
				d.table.Report(b, liveness.Questioned, now)
			}
		}
		d.watched.boots = boots
	})
}

// Alert has every member ask the boots that it watches, unless one has just done that.
func (n *Node) Alert() {
	var audience []profile
	n.note(func(d *directory, now time.Duration) {
		if now >= d.watched.nextAlert {
			d.hearAlert(now)
			audience = d.audience()
		}
	})
	if !slices.ContainsFunc(audience, func(p profile) bool { return p.Ephemeral }) {
		return // Nobody is watched.
	}
	for _, p := range audience {
		n.send(p, []byte{noticeAlert})
	}
}

func (d *directory) hearAlert(now time.Duration) {
	pause := alertIntervals * d.interval
	// The random part keeps many members that are stuck from all speaking at once.
	d.watched.nextAlert = now + pause + rand.N(pause*time.Duration(len(d.members))/(4*crowd))
	if now >= d.watched.askedAt+pause/2 {
		d.askWatched(now)
	}
}

func (d *directory) askWatched(now time.Duration) {
	d.watched.checks = 0
	d.watched.askedAt = now
	for _, b := range d.watched.boots {
		d.table.Report(b, liveness.Questioned, now)
	}
}
