package ambient

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// homes say which replica of each service holds the transaction's work. They
// only spare it from waiting for its own locks, and from missing its own
// writes. That it commits whole rests on the receipts.
type homes struct {
	// At holds each home under the key by which version 1 knows its service. Shards
	// can have the same such key, and then all but the first add their node's name.
	At map[string]home `json:"at,omitempty"`

	// Split is set once two replicas of one service have both been given work.
	// Then At names one of them, and the next try starts from it.
	Split bool `json:"split,omitempty"`
}

// home is a replica that holds work, and how to reach it.
type home struct {
	node    string
	host    string // The host part of its node's address.
	doors   []door
	profile *profile // It is nil if the node speaks version 1.
}

// wireHome is a home as it travels.
type wireHome struct {
	Node  string `json:"node"`
	Host  string `json:"host"`
	Doors []door `json:"doors,omitempty"`
}

// profileDoor is the transport of a door that holds a profile. A service that
// speaks version 1 drops a field that it does not know, but passes every door on.
const profileDoor = "profile"

func (h home) MarshalJSON() ([]byte, error) {
	wire := wireHome{h.node, h.host, h.doors}
	if h.profile != nil {
		wire.Doors = append(slices.Clip(h.doors), door{Transport: profileDoor, Addr: h.profile.String()})
	}
	return json.Marshal(wire)
}

func (h *home) UnmarshalJSON(text []byte) error {
	var wire wireHome
	if err := json.Unmarshal(text, &wire); err != nil {
		return err
	}
	*h = home{node: wire.Node, host: wire.Host}
	for _, d := range wire.Doors {
		if d.Transport == profileDoor {
			h.profile = parseProfile(d.Addr)
		} else {
			h.doors = append(h.doors, d)
		}
	}
	return nil
}

// keyOf returns the key under which a node is a home.
func (h *homes) keyOf(node string) (key string, isHome bool) {
	for key, at := range h.At {
		if at.node == node {
			return key, true
		}
	}
	return "", false
}

// replicaOf returns the key of a home that is another replica of a node's service.
// No database is asked, so it finds only one that nothing tells apart from it.
func (h *homes) replicaOf(key string, at home) (rival string, found bool) {
	for otherKey, other := range h.At {
		if other.node == at.node {
			continue
		}
		same := otherKey == key
		if other.profile != nil && at.profile != nil {
			same = compare(other.profile, at.profile).alike()
		}
		if same {
			return otherKey, true
		}
	}
	return "", false
}

// forNextTry returns where the calls of the next try must go from the start.
func (h *homes) forNextTry() map[string]home {
	if !h.Split {
		return nil
	}
	next := maps.Clone(h.At)
	for key, at := range next {
		if at.profile != nil {
			at.profile = at.profile.withoutSessions()
			next[key] = at
		}
	}
	return next
}

// addHome notes a home, or more about one. If its service has another, the
// transaction is doomed, and the new one takes its place only if it insists. It
// runs under the lock.
func (s *share) addHome(key string, at home, insist bool) {
	ownKey, isHome := s.homes.keyOf(at.node)
	if isHome {
		known := s.homes.At[ownKey]
		if at.profile != nil && known.profile != nil {
			at.profile = at.profile.withSessionsOf(known.profile)
		}
		s.putHome(ownKey, at)
		return
	}

	rival, split := s.homes.replicaOf(key, at)
	if split {
		s.homes.Split = true
		both := fmt.Errorf("nodes %q and %q are replicas of one service, and both were given work", s.homes.At[rival].node, at.node)
		s.note(TemporaryOf(KindReplica, both))
		if !insist {
			return
		}
		delete(s.homes.At, rival)
	}
	if _, taken := s.homes.At[key]; taken {
		key += " " + at.node
	}
	s.putHome(key, at)
}

func (s *share) putHome(key string, at home) {
	if s.homes.At == nil {
		s.homes.At = make(map[string]home)
	}
	s.homes.At[key] = at
	if !slices.Contains(s.newHomes, key) {
		s.newHomes = append(s.newHomes, key)
	}
}

// homesToReport returns the homes that the part's caller does not know as they are now.
func (s *share) homesToReport() homes {
	news := homes{At: make(map[string]home), Split: s.homes.Split}
	for _, key := range s.newHomes {
		at, stands := s.homes.At[key]
		if stands {
			news.At[key] = at
		}
	}
	return news
}

// Settle makes this replica the home of its service, before one of its node's
// resources takes work in a database session. It returns the doom, if there is one.
func (p *Part) Settle(node, resource, session string) error {
	h := p.host
	if node != h.self.Name {
		return nil // It is a resource of another node in this process.
	}
	used := h.describe(resource)
	used.session = session
	key := h.resourceList().releasedKey
	here := home{node: node, host: h.self.Host, doors: h.doors.all(p.door), profile: h.profile(nil).with(used)}

	p.mu.Lock()
	defer p.mu.Unlock()
	holder, barred := p.barred[used.name]
	if barred {
		p.note(TemporaryOf(KindReplica, fmt.Errorf("node %q holds the transaction's work in resource %q, "+
			"and this node cannot tell whether it is a replica of that one or another shard: "+
			"their resources differ, one of those is no SQL database, or a database is out of reach", holder, resource)))
	} else {
		p.addHome(key, here, true) // A function that is running cannot be moved, so it insists.
	}
	if p.doom != nil {
		return p.doom
	}
	return nil
}

// bar keeps the part out of the resources in which a home holds work. It runs
// before the part is shared.
func (s *share) bar(at home) {
	if at.profile == nil {
		return
	}
	for _, e := range at.profile.entries {
		if e.session == "" {
			continue
		}
		if s.barred == nil {
			s.barred = make(map[string]string)
		}
		s.barred[e.name] = at.node
	}
}

// Neighbour is a session in which the same transaction holds other work in the same database.
type Neighbour struct{ Node, Session string }

// Neighbours returns the sessions whose locks a resource of this node could wait
// for in vain, since they are freed only when the transaction ends.
func (p *Part) Neighbours(resource string) []Neighbour {
	p.mu.Lock()
	defer p.mu.Unlock()
	key, isHome := p.homes.keyOf(p.host.self.Name)
	own := p.homes.At[key].profile
	alone := len(p.homes.At) == 1 && len(p.work.Tallies) == 1 && len(p.callers) == 0
	if !isHome || own == nil || alone {
		return nil
	}
	mine, _ := own.find(nameDigest(resource))
	var found []Neighbour
	for _, at := range p.homes.At {
		if at.profile == nil || mine.server == "" {
			continue
		}
		for _, e := range at.profile.entries {
			if e.server == mine.server && e.session != "" && e.session != mine.session {
				found = append(found, Neighbour{at.node, e.session})
			}
		}
	}
	return found
}
