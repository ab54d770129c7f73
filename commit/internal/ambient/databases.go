package ambient

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nbac/nbac/commit/internal/admission"
)

// Database is a SQL resource, as a source of evidence about other nodes.
type Database interface {
	// LastIdentity returns what the server last said, or the zero Identity, and
	// whether that was lately. It never waits.
	LastIdentity() (identity Identity, recent bool)

	// RefreshIdentity has the server asked in the background, unless it was lately.
	RefreshIdentity()

	// AskIdentity asks the server now.
	AskIdentity(ctx context.Context) (Identity, error)

	// Shows reports whether the server has a session that some node has named.
	Shows(ctx context.Context, session string) (bool, error)

	// Retire makes it refuse transactions that have no work in it yet, until it is bound again.
	Retire()

	// Pool describes the admission to its pool.
	Pool() admission.Stats
}

// Identity is what a server says of the place where a resource works.
type Identity struct {
	// Data tells which tables a statement's names lead to. It outlasts a restart and
	// a failover, so a copy of a server may have the same.
	Data string

	// Server tells this run of the server from any other, a copy's included.
	Server string

	// Login covers the role and the settings that the resource connects with. They
	// may pick a tenant's rows, or merely differ from one replica to the next.
	Login string
}

// databases is a node's resources, as its profile needs them.
type databases struct {
	mu     sync.Mutex
	byName map[string]Database
	list   *resourceList // It is nil if it has to be made again.
}

// resourceList is what takes long to work out for a node with many resources.
type resourceList struct {
	made        time.Time
	names       map[string]string // Each resource's name, by its digest.
	sample      []string          // The lowest digests.
	releasedKey string
}

const (
	// sampleSize bounds the entries of a profile, beside those that hold work.
	sampleSize = 8

	// listLife is how soon a change to a resource that is no Database is noticed.
	listLife = time.Second
)

// AddDatabase names the database behind one of the node's resources.
func (h *Host) AddDatabase(resource string, db Database) {
	d := &h.databases
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byName == nil {
		d.byName = make(map[string]Database)
	}
	d.byName[resource] = db
	d.list = nil
}

// RemoveDatabase undoes AddDatabase, unless another database has taken the name.
func (h *Host) RemoveDatabase(resource string, db Database) {
	d := &h.databases
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byName[resource] == db {
		delete(d.byName, resource)
		d.list = nil
	}
}

// RetireDatabase says that a resource is being removed, if it is a database.
func (h *Host) RetireDatabase(resource string) {
	db := h.database(resource)
	if db != nil {
		db.Retire()
	}
}

// ResourceRemoved says that the node no longer has a resource.
func (h *Host) ResourceRemoved(resource string) {
	h.RemoveDatabase(resource, h.database(resource))
}

// ResourcesChanged says that the node's resources, or what they say of themselves, have changed.
func (h *Host) ResourcesChanged() {
	h.databases.mu.Lock()
	defer h.databases.mu.Unlock()
	h.databases.list = nil
}

// Pool describes the admission to a resource's pool, if it is a database.
func (h *Host) Pool(resource string) (stats admission.Stats, isDatabase bool) {
	db := h.database(resource)
	if db == nil {
		return stats, false
	}
	return db.Pool(), true
}

func (h *Host) database(resource string) Database {
	h.databases.mu.Lock()
	defer h.databases.mu.Unlock()
	return h.databases.byName[resource]
}

func (h *Host) resourceList() *resourceList {
	d := &h.databases
	d.mu.Lock()
	list := d.list
	d.mu.Unlock()
	if list != nil && time.Since(list.made) < listLife {
		return list
	}

	// The node is asked without the lock, since it holds its own while it binds a resource.
	list = &resourceList{made: time.Now(), names: make(map[string]string), releasedKey: h.self.ReleasedKey()}
	for _, name := range h.self.Resources() {
		list.names[nameDigest(name)] = name
	}
	digests := slices.Sorted(maps.Keys(list.names))
	list.sample = digests[:min(len(digests), sampleSize)]
	d.mu.Lock()
	defer d.mu.Unlock()
	d.list = list
	return list
}

// profile describes the node. If it is to be compared with another's, it also
// covers every resource that the other names and this node has.
func (h *Host) profile(other *profile) *profile {
	list := h.resourceList()
	p := &profile{program: digest(h.self.Program, 4), partial: len(list.names) > len(list.sample)}
	for _, name := range list.sample {
		p.entries = append(p.entries, h.describe(list.names[name]))
	}
	if other == nil {
		return p
	}
	for _, theirs := range other.entries {
		resource, have := list.names[theirs.name]
		if have && !slices.Contains(list.sample, theirs.name) {
			p.entries = append(p.entries, h.describe(resource))
		}
	}
	return p
}

// refreshProfile keeps this node's profile up to date while it travels. A node
// that takes no part in calls has no need to ask its servers anything.
func (p *Part) refreshProfile() {
	h := p.host
	p.mu.Lock()
	key, isHome := p.homes.keyOf(h.self.Name)
	mine := p.homes.At[key].profile
	p.mu.Unlock()
	if !isHome || mine == nil {
		return
	}
	names := h.resourceList().names
	for _, e := range mine.entries {
		db := h.database(names[e.name])
		if e.stale && db != nil {
			db.RefreshIdentity()
		}
	}
}

// describe makes a resource's entry from what is known, and does not wait.
func (h *Host) describe(resource string) entry {
	db := h.database(resource)
	if db == nil {
		return newEntry(resource, Identity{})
	}
	identity, recent := db.LastIdentity()
	e := newEntry(resource, identity)
	e.stale = !recent
	return e
}

func newEntry(resource string, identity Identity) entry {
	e := entry{name: nameDigest(resource)}
	if identity != (Identity{}) {
		e.data = digest(identity.Data, 5)
		e.server = digest(identity.Server, 5)
		e.login = digest(identity.Login, 3)
	}
	return e
}
