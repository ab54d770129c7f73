package gossip

import "time"

// reconcile decides who holds a name.
func (v *view) reconcile(name string, now time.Time, r *review) {
	was := v.members[name]
	holder := v.find(was)
	for id, b := range v.boots[name] {
		switch _, recent := v.doubted[b]; {
		case !b.Alive && !b.listed && !recent: // a recent one is kept, since older news may yet come
			delete(v.boots[name], id)
		case !b.Alive || b == holder || b.Boot == v.self.Boot:
		case name == v.self.Name || holder != nil && holder.Alive:
			v.contest(was, holder, b, now, r)
		default:
			holder = b
		}
	}
	if len(v.boots[name]) == 0 {
		delete(v.boots, name)
	}
	if name != v.self.Name && holder != nil && holder.Member != was && v.seat(holder.Member) {
		r.changes = append(r.changes, holder.Member)
	}
}

// contest tells a restart from a duplicate name, by asking both boots. Gossip
// would take a second to bury the old one, and may yet bring back a stale one.
func (v *view) contest(incumbent Member, holder, rival *boot, now time.Time, r *review) {
	due, waiting := v.contests[rival.Name]
	if !waiting {
		due = now.Add(v.interval)
	}
	v.contests[rival.Name] = due
	switch {
	case rival.heard.IsZero():
		if !waiting {
			r.ask = append(r.ask, rival.profile)
		}
	case rival.Name == v.self.Name || holder.Boot == incumbent.Boot && holder.heard.After(rival.heard):
		r.duplicates = append(r.duplicates, [2]Member{incumbent, rival.Member})
		rival.heard = time.Time{}
	default:
		v.doubt(holder.Member)
	}
}

// seat gives m its name in the view, if there is room.
func (v *view) seat(m Member) bool {
	if _, held := v.members[m.Name]; !held {
		for name, other := range v.members {
			if len(v.members) < maxMembers {
				break
			}
			if !other.Alive {
				v.forget(name)
			}
		}
		if len(v.members) >= maxMembers {
			return false
		}
	}
	v.members[m.Name] = m
	switch {
	case m.Ephemeral:
		v.forget(m.Name)
	case m.Alive:
		v.known[m.Name] = m.Addr
	}
	return true
}

func (v *view) remember(name, addr string) {
	if _, known := v.known[name]; name != v.self.Name && (known || len(v.known) < maxMembers) {
		v.known[name] = addr
	}
}

func (v *view) forget(name string) {
	delete(v.known, name)
	if !v.members[name].Alive {
		delete(v.members, name)
	}
}

// strays returns the addresses of the members that memberlist should have and lacks.
func (v *view) strays() (addrs []string) {
	for name, addr := range v.known {
		if !v.members[name].Alive {
			addrs = append(addrs, addr)
		}
	}
	for b := range v.doubted {
		if b.lapsed && b.Alive {
			addrs = append(addrs, b.at.String())
		}
	}
	return addrs
}
