package protocol

import (
	"maps"
	"slices"
	"time"
)

// lookout has the network watch the members of transactions that are slow to be
// decided. This node may have nothing to send them until one fails.
type lookout struct {
	*env
	at, roundAt time.Duration // when to look next, and when at every shape again
	fresh       []*Descriptor // the shapes that have come into doubt since the last look
}

// note takes a shape that has come into doubt.
func (l *lookout) note(d *Descriptor) {
	l.fresh, l.at = append(l.fresh, d), min(l.at, l.now+l.cfg.Patience)
}

func (l *lookout) advance() {
	if l.now < l.at {
		return
	}
	switch t := l.txs.oldestUndecided(); {
	case t == nil:
		l.at, l.roundAt = never, 0
	case l.now < t.born+l.cfg.Patience:
		l.at, l.roundAt = t.born+l.cfg.Patience, 0
	default:
		if l.now >= l.roundAt {
			l.fresh, l.roundAt = slices.Collect(maps.Keys(l.txs.shapes)), l.now+l.cfg.Retry
		}
		l.at = l.roundAt
		l.watch(l.fresh)
	}
	l.fresh = emptied(l.fresh)
}

func (l *lookout) watch(shapes []*Descriptor) {
	logs := make(map[uint64]bool)
	for _, d := range shapes {
		if s := l.txs.shapes[d]; s != nil && s.undecided > 0 && d.Rank(d.index(l.cfg.Self.Log)) >= 0 {
			for _, m := range d.Members {
				logs[m.Log] = true
			}
		}
	}
	delete(logs, l.cfg.Self.Log)
	l.work.Watch = slices.AppendSeq(l.work.Watch, maps.Keys(logs))
}
