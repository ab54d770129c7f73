package sqlbranch

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nbac/nbac/commit/internal/admission"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// Inspector is the part of a dialect by which a node learns whom it shares a database with.
type Inspector interface {
	// Identify asks the server about the place where work is done.
	Identify(ctx context.Context) (Identity, error)

	// Shows reports whether the server has the given session, or else any other
	// in which the same member works.
	Shows(ctx context.Context, session Mark) (bool, error)

	// Blockers returns the numbers of the sessions whose locks a session is waiting
	// for. It returns none if the server does not tell this login.
	Blockers(ctx context.Context, session Mark) ([]uint64, error)
}

// Identity is what a server says of itself.
type Identity struct {
	ambient.Identity

	// Released is the text by which released services know the database.
	Released string
}

// Mark names a server's session in which a member does work.
type Mark struct {
	Member string // As Name.Member returns it.
	Number uint64 // The server's number for it, or 0 if a pooler hides that.
}

func (m Mark) String() string {
	return strings.TrimPrefix(m.Member, "nbac-") + strconv.FormatUint(m.Number, 10)
}

// parseMark reads a mark that has come from another node. A member that it
// accepts is safe between quotes.
func parseMark(text string) (mark Mark, ok bool) {
	log, number, _ := strings.Cut(text, "-")
	mark.Member = "nbac-" + log + "-"
	mark.Number, _ = strconv.ParseUint(number, 10, 64)
	return mark, Name{Key: mark.Member + "0-0-0"}.Valid()
}

const (
	// identityLife is how long what a server has said counts as recent.
	identityLife = 2 * time.Second

	// identityWait bounds a question to the server.
	identityWait = time.Second
)

// evidence is a resource as its node's ambient.Host sees it.
type evidence struct {
	inspector Inspector
	gate      *admission.Gate
	retired   atomic.Bool // Its node is removing it, or has.

	mu         sync.Mutex // It guards the rest.
	host       *ambient.Host
	resource   string // Its name at that host.
	identity   Identity
	heard      time.Time // When the server last answered.
	refreshing bool
}

// attach tells a node's host of the database, in place of any earlier one. With a
// nil host it only does the latter.
func (e *evidence) attach(host *ambient.Host, resource string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.host != nil {
		e.host.RemoveDatabase(e.resource, e)
	}
	e.host = host
	e.retired.Store(false)
	e.resource = resource
	if host != nil {
		host.AddDatabase(resource, e)
	}
}

func (e *evidence) Retire() { e.retired.Store(true) }

func (e *evidence) LastIdentity() (identity ambient.Identity, recent bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.identity.Identity, time.Since(e.heard) < identityLife
}

func (e *evidence) RefreshIdentity() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.refreshing || time.Since(e.heard) < identityLife {
		return
	}
	e.refreshing = true
	go func() {
		_, _ = e.AskIdentity(context.Background()) // After a failure, the next call asks again.
		e.mu.Lock()
		defer e.mu.Unlock()
		e.refreshing = false
	}()
}

func (e *evidence) AskIdentity(ctx context.Context) (ambient.Identity, error) {
	ctx, cancel := context.WithTimeout(ctx, identityWait)
	defer cancel()
	identity, err := e.inspector.Identify(ctx)
	if err != nil {
		return ambient.Identity{}, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.host != nil && identity != e.identity {
		defer e.host.ResourcesChanged()
	}
	e.identity = identity
	e.heard = time.Now()
	return identity.Identity, nil
}

// ensureIdentity asks the server if it has never answered. It is for a database
// that is about to be used, and so keeps nothing waiting that would not wait anyway.
func (e *evidence) ensureIdentity(ctx context.Context) {
	identity, _ := e.LastIdentity()
	if identity == (ambient.Identity{}) {
		_, _ = e.AskIdentity(ctx) // Without it, a replica cannot be sure, and dooms what it must.
	}
}

func (e *evidence) Shows(ctx context.Context, session string) (bool, error) {
	mark, ok := parseMark(session)
	if !ok {
		return false, nil
	}
	return e.inspector.Shows(ctx, mark)
}

func (e *evidence) Pool() admission.Stats { return e.gate.Stats() }

// Identity returns a text that the resources of one database share, or "" if
// the server has not said. It does not wait.
func (r *Resource[T]) Identity(context.Context) string {
	r.evidence.mu.Lock()
	defer r.evidence.mu.Unlock()
	return r.evidence.identity.Released
}
