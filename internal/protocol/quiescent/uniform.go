package quiescent

import "slices"

// Uniform is one process's part in uniform reliable broadcast (section 9.2).
// A process that holds a notice passes it to every other, and delivers it only
// once t+1 are known to hold it. So whatever anyone delivers, even just before
// it is lost, outlives t losses and reaches every process that is left.
//
// Notices are few and never expire, so they travel as one table, and an
// acknowledgement is a length of that table. Processes may restart if they
// store what they hold, in order, before they send or acknowledge it. They
// then deliver it again. The zero Uniform holds nothing.
type Uniform[N comparable] struct {
	table     []N
	index     map[N]int
	delivered int            // a prefix of table, as every acknowledgement is
	acked     map[uint64]int // by process, this one included
	reached   map[uint64]int // the same, of processes that store nothing
	tried     Mark
}

// Hold broadcasts a notice, or takes one that has come. It reports whether it is news.
func (u *Uniform[N]) Hold(n N) bool {
	if u.Holds(n) {
		return false
	}
	if u.index == nil {
		u.index = make(map[N]int)
		u.acked = make(map[uint64]int)
		u.reached = make(map[uint64]int)
	}
	u.index[n] = len(u.table)
	u.table = append(u.table, n)
	u.tried = 0
	return true
}

// Holds reports whether n is in the table.
func (u *Uniform[N]) Holds(n N) bool {
	_, ok := u.index[n]
	return ok
}

// Table returns all that is held, which the caller must not change.
func (u *Uniform[N]) Table() []N { return slices.Clip(u.table) }

// Ack records that a process holds the table, as it was at a length.
func (u *Uniform[N]) Ack(process uint64, length int) {
	if length > u.acked[process] && length <= len(u.table) {
		u.acked[process] = length
	}
}

// Reached is Ack for a process that stores nothing, and so counts as no holder.
func (u *Uniform[N]) Reached(process uint64, length int) {
	if length > u.reached[process] && length <= len(u.table) {
		u.reached[process] = length
	}
}

// Drop stops counting on a process that is known to be lost.
func (u *Uniform[N]) Drop(process uint64) {
	delete(u.acked, process)
	delete(u.reached, process)
}

// Lacks reports whether a process has yet to acknowledge the whole table.
func (u *Uniform[N]) Lacks(process uint64) bool {
	return max(u.acked[process], u.reached[process]) < len(u.table)
}

// Due returns those of the processes to which the table should go now: they
// lack it, and their heartbeat counter has risen since the last try.
func (u *Uniform[N]) Due(heartbeats *Gate, processes []uint64) (due []uint64) {
	for _, p := range processes {
		if u.Lacks(p) && heartbeats.Risen(p, u.tried) {
			due = append(due, p)
		}
	}
	u.tried = heartbeats.Mark()
	return due
}

// Deliver returns the notices, not delivered before, that t+1 processes hold.
func (u *Uniform[N]) Deliver(t int) []N {
	from := u.delivered
	for u.delivered < len(u.table) && u.holders(u.delivered) > t {
		u.delivered++
	}
	return u.table[from:u.delivered:u.delivered]
}

// Delivered reports whether Deliver has returned n.
func (u *Uniform[N]) Delivered(n N) bool {
	i, ok := u.index[n]
	return ok && i < u.delivered
}

func (u *Uniform[N]) holders(i int) (count int) {
	for _, length := range u.acked {
		if length > i {
			count++
		}
	}
	return count
}
