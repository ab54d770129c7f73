package roster

import (
	"slices"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Present yields the members that have not gone, by name.
func (r *Roster) Present(yield func(Peer) bool) { present(r.entries, yield) }

// Durable yields those of them that have a disk.
func (r *Roster) Durable(yield func(Peer) bool) { present(r.durable, yield) }

func present(list []*entry, yield func(Peer) bool) {
	for _, e := range list {
		if e.absent == 0 && !yield(e.Peer) {
			return
		}
	}
}

// Remembered returns what a log should hold: the durable members, and then
// those that have left, in the order in which they did.
func (r *Roster) Remembered() []Peer {
	list := slices.Collect(r.Durable)
	for _, e := range slices.Backward(absentees(r.durable)) {
		list = append(list, e.Peer)
	}
	return list
}

// Listed returns the members that are present or fill a seat, by name.
func (r *Roster) Listed() (list []Peer) {
	fillers := r.fillers()
	for _, e := range r.entries {
		if e.absent == 0 || slices.Contains(fillers, e) {
			list = append(list, e.Peer)
		}
	}
	return list
}

func (e *entry) peer() (Peer, bool) {
	if e == nil {
		return Peer{}, false
	}
	return e.Peer, true
}

// Named returns the last holder of a name.
func (r *Roster) Named(name string) (Peer, bool) { return r.named(name).peer() }

// ByLog returns the last boot of a log.
func (r *Roster) ByLog(log uint64) (Peer, bool) { return r.logs[log].peer() }

// ByBoot returns a member, if that is its last boot.
func (r *Roster) ByBoot(boot uint64) (Peer, bool) {
	i := slices.IndexFunc(r.entries, func(e *entry) bool { return e.Boot == boot })
	if i >= 0 {
		return r.entries[i].peer()
	}
	return Peer{}, false
}

// Lost returns the durable logs that gave up a name without draining, the oldest first.
func (r *Roster) Lost(name string) []txn.Member {
	e := r.named(name)
	if e != nil {
		return e.lost
	}
	return nil
}

// Trusted reports whether m's log is thought to be up, in any boot.
func (r *Roster) Trusted(m txn.Member) bool {
	e := r.logs[m.Log]
	return m.Log == r.cfg.Self.Log || e != nil && !e.Suspected
}

// Left reports whether m, or a later boot of its log, has left.
func (r *Roster) Left(m txn.Member) bool {
	e := r.logs[m.Log]
	return e != nil && e.Left && e.Starts >= m.Starts
}

// HasLeft reports whether the last known boot of a log has left.
func (r *Roster) HasLeft(log uint64) bool {
	e := r.logs[log]
	return e != nil && e.Left
}

// Drained reports whether it had applied every outcome by then.
func (r *Roster) Drained(m txn.Member) bool { return r.Left(m) && r.logs[m.Log].Drained() }

// Replaced reports whether m's name has passed to another log, which is up.
func (r *Roster) Replaced(m txn.Member) bool {
	if m.Name == r.cfg.Self.Name {
		return m.Log != r.cfg.Self.Log
	}
	e := r.named(m.Name)
	return e != nil && e.Log != m.Log && !e.Suspected
}

func (r *Roster) expected(e *entry) bool { return r.starting && !e.seen && e.absent == 0 }

// Starting reports whether this node may yet be meeting the cluster.
func (r *Roster) Starting() bool { return r.starting }

// Expected reports whether a name may be silent only because this node has just started.
func (r *Roster) Expected(name string) bool {
	e := r.named(name)
	return r.starting && (e == nil || r.expected(e))
}

// Expecting reports whether any member is Expected.
func (r *Roster) Expecting() bool { return slices.ContainsFunc(r.durable, r.expected) }

// MayAnswer reports whether another log is up or expected.
func (r *Roster) MayAnswer(log uint64) bool {
	e := r.logs[log]
	return e != nil && (!e.Suspected || r.expected(e))
}

// knownDown reports whether the member is suspected for more than not having been met.
func (e *entry) knownDown() bool { return e.Suspected && (e.seen || e.Left) }

// Failure returns what is thought to have happened to the boot that m names.
// Knowing less than the origin did is no failure: the deadline covers that.
func (r *Roster) Failure(m txn.Member) failsignal.Cause {
	e := r.named(m.Name)
	switch {
	case m == r.cfg.Self:
		return 0
	case m.Name == r.cfg.Self.Name:
		return failsignal.Restarted
	case e == nil:
		return 0
	case e.Log == m.Log && e.Starts > m.Starts, e.Log != m.Log && !e.Suspected:
		return failsignal.Restarted
	case e.Member == m && e.knownDown():
		return failsignal.Suspected
	}
	return 0
}
