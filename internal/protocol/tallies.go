package protocol

import "time"

// tallies gathers a participant's reports, so that each origin gets many in one
// message. Applied goes at the end of the step, as a caller is waiting. Done lingers.
type tallies struct {
	*env
	applied, done []tally
	at            time.Duration
}

// tally is some of the transactions of one origin's boot.
type tally struct {
	log, boot uint64
	runs      Runs
}

// report tells t's origin that this node has applied it, or is done with it.
func (s *tallies) report(t *tx, kind Kind) {
	log := t.desc.Members[origin].Log
	if t.outdated {
		s.send(t, origin, &Message{Kind: kind})
		return
	}
	list := &s.applied
	if kind == Done {
		list, s.at = &s.done, min(s.at, s.now+s.cfg.Linger/2)
	}
	i := len(*list) - 1
	for i >= 0 && (*list)[i].boot != t.id.Boot {
		i--
	}
	if i < 0 {
		i, *list = len(*list), append(*list, tally{log: log, boot: t.id.Boot})
	}
	(*list)[i].runs = (*list)[i].runs.Add(t.id.Seq)
}

// flush ends a step.
func (s *tallies) flush() {
	s.applied = s.sendAll(s.applied, Applied)
	if s.at <= s.now {
		s.done, s.at = s.sendAll(s.done, Done), never
	}
}

func (s *tallies) sendAll(list []tally, kind Kind) []tally {
	for _, t := range list {
		s.post(t.log, &Message{Kind: kind, Tx: ID{Boot: t.boot}, Runs: t.runs}, 0)
	}
	return emptied(list)
}
