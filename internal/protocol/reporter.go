package protocol

import "time"

// reporter gathers a participant's reports, so that each origin gets many in one
// message. Applied goes at the end of the step, as a caller is waiting. Done lingers.
type reporter struct {
	cfg   *Config
	clock *clock
	gate  *gate

	// applied and done have the reports that have yet to go.
	applied, done []originReport
	// doneAt is when those in done go.
	doneAt time.Duration
}

// originReport is some of the transactions of one origin's boot.
type originReport struct {
	log, boot uint64
	runs      Runs
}

// report tells t's origin that this node has applied it, or is done with it.
func (r *reporter) report(t *tx, kind Kind) {
	switch {
	case t.audience == withOldMembers:
		r.gate.send(t, origin, &Message{Kind: kind})
	case kind == Done:
		r.done = withReport(r.done, t)
		r.doneAt = min(r.doneAt, r.clock.now+r.cfg.Linger/2)
	default:
		r.applied = withReport(r.applied, t)
	}
}

// withReport adds t to its origin's entry in a list.
func withReport(list []originReport, t *tx) []originReport {
	for i := len(list) - 1; i >= 0; i-- {
		if list[i].boot == t.id.Boot {
			list[i].runs = list[i].runs.Add(t.id.Seq)
			return list
		}
	}
	return append(list, originReport{log: t.desc.Members[origin].Log, boot: t.id.Boot, runs: Runs(nil).Add(t.id.Seq)})
}

func (r *reporter) next() time.Duration { return r.doneAt }

// pending reports whether a Done has yet to be sent.
func (r *reporter) pending() bool { return len(r.done) > 0 }

// endStep sends what is due.
func (r *reporter) endStep() {
	r.send(r.applied, Applied)
	r.applied = emptied(r.applied)
	if r.doneAt <= r.clock.now {
		r.send(r.done, Done)
		r.done = emptied(r.done)
		r.doneAt = never
	}
}

func (r *reporter) send(list []originReport, kind Kind) {
	for _, o := range list {
		r.gate.post(o.log, &Message{Kind: kind, Tx: ID{Boot: o.boot}, Runs: o.runs}, 0)
	}
}
