package ambient

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/nbac/nbac/commit/internal/admission"
)

// knownDatabase is a Database whose answers a test sets.
type knownDatabase struct {
	identity Identity // It is zero if the server is down.
	session  string   // The one session that it shows.
}

func (d *knownDatabase) LastIdentity() (Identity, bool) { return d.identity, true }
func (d *knownDatabase) RefreshIdentity()               {}
func (d *knownDatabase) Retire()                        {}
func (d *knownDatabase) Pool() admission.Stats          { return admission.Stats{} }

func (d *knownDatabase) AskIdentity(context.Context) (Identity, error) {
	if d.identity == (Identity{}) {
		return Identity{}, errors.New("it is down")
	}
	return d.identity, nil
}

func (d *knownDatabase) Shows(_ context.Context, session string) (bool, error) {
	return session == d.session, nil
}

// databaseSet holds nil for a resource of another kind.
type databaseSet map[string]*knownDatabase

// newHost returns a host whose cluster says that every transaction is still running.
func newHost(name string, databases databaseSet, changes ...func(*Self)) *Host {
	self := Self{
		Name: name, Host: "10.0.0." + name, Program: "shop",
		Resources:   func() []string { return slices.Sorted(maps.Keys(databases)) },
		ReleasedKey: func() string { return "key of " + name },
		Pending:     func(context.Context, string) bool { return true },
	}
	for _, change := range changes {
		change(&self)
	}
	h := new(Host)
	h.SetSecrets([][]byte{[]byte("a secret")})
	h.Introduce(func() Self { return self })
	for resource, db := range databases {
		if db != nil {
			h.AddDatabase(resource, db)
		}
	}
	return h
}

func begin(h *Host) *Part {
	return new(Tries).Begin(h, "tx", Terms{Began: time.Now(), Expires: time.Now().Add(time.Minute)})
}

// visit has a part call a host.
func visit(t *testing.T, caller *Part, h *Host) (*Call, *Part) {
	t.Helper()
	return visitAs(t, caller, h, "stock")
}

// visitAs is visit by a given name for the host.
func visitAs(t *testing.T, caller *Part, h *Host, target string) (*Call, *Part) {
	t.Helper()
	call, err := caller.Call(t.Context(), target)
	if err != nil {
		t.Fatal(err)
	}
	callee, err := h.Join(t.Context(), call.Ticket, "http", h.self.Host+":80")
	if err != nil {
		t.Fatal(err)
	}
	return call, callee
}
