package integration_test

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

// shared is a server that several replicas use at once.
type shared struct {
	server
	workers, finishers map[commit.ID]*session
}

func newShared(flaw string) *shared {
	return &shared{
		server:  server{flaw: flaw, values: map[string]string{}, held: map[commit.ID]map[string]string{}, prepared: map[string]map[string]string{}},
		workers: map[commit.ID]*session{}, finishers: map[commit.ID]*session{},
	}
}

// session is a replica's connection to it, and is Adoptable but for the flaw.
type session struct {
	*shared
	dir  string
	site commit.Site
}

func (s *session) Bind(site commit.Site) { s.site = site }

// drop rolls back the unprepared work of some sessions.
func (s *session) drop(of func(tx commit.ID, worker *session) bool) error {
	return s.do(func() {
		maps.DeleteFunc(s.held, func(tx commit.ID, _ map[string]string) bool { return of(tx, s.workers[tx]) })
	})
}

func (s *session) Close() error {
	return s.drop(func(_ commit.ID, worker *session) bool { return worker == s })
}

func (s *session) Recover(context.Context, []commit.Branch) error {
	return s.drop(func(commit.ID, *session) bool { return s.flaw == "takes the database for its own" })
}

func (s *session) Disown(_ context.Context, prefix string) error {
	if s.flaw == "disowns prepared work" {
		_ = s.do(func() { clear(s.prepared) })
	}
	return s.drop(func(tx commit.ID, worker *session) bool {
		return s.flaw == "disowns everyone" || strings.HasPrefix(worker.site.Key(tx), prefix)
	})
}

func (s *session) Prepare(ctx context.Context, b commit.Branch) error {
	if err := s.server.Prepare(ctx, b); s.flaw != "says Yes for disowned work" {
		return err
	}
	return nil
}

func (s *session) Prepared(ctx context.Context) ([]string, error) {
	keys, err := s.server.Prepared(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(keys, func(key string) bool {
		tx, _ := commit.ParseID(key)
		return s.flaw == "keeps its list in its directory" && s.workers[tx].dir != s.dir
	}), err
}

func (s *session) Commit(ctx context.Context, b commit.Branch) error {
	s.mu.Lock()
	worker, finisher := s.workers[b.Tx], s.finishers[b.Tx]
	s.finishers[b.Tx] = cmp.Or(finisher, s)
	s.mu.Unlock()
	switch {
	case s.flaw == "fails for a key that it never had" && worker == nil:
		return errors.New("no such branch")
	case s.flaw == "fails behind another replica" && finisher != nil && finisher.dir != s.dir:
		return errors.New("another has finished it")
	case s.flaw == "finishes only its own" && worker != nil && worker.site.Key(b.Tx) != s.site.Key(b.Tx):
		return nil
	}
	return s.server.Commit(ctx, b)
}

// sessions presents the server that each directory leads to.
func sessions(at func(dir string) *shared) integration.Subject[*session] {
	return integration.Subject[*session]{
		Stateless: true,
		Open:      func(dir string) (*session, error) { return &session{shared: at(dir), dir: dir}, nil },
		Write: func(ctx context.Context, s *session, tx commit.ID, name, value string) ([]byte, error) {
			_ = s.do(func() { s.workers[tx] = s })
			return nil, s.write(ctx, tx, name, value)
		},
		Read: func(_ context.Context, s *session, name string) (value string, _ error) {
			err := s.do(func() { value = s.values[name] })
			return value, err
		},
	}
}

func TestConformanceFailsWhatCannotBeAdopted(t *testing.T) {
	t.Parallel()
	for flaw, check := range map[string]string{
		"":                                  "",
		"finishes only its own":             "adoption after a crash",
		"fails for a key that it never had": "adoption after a crash",
		"disowns prepared work":             "adoption after a crash",
		"keeps its list in its directory":   "adoption from a live member",
		"fails behind another replica":      "two adopters at once",
		"takes the database for its own":    "a sibling's start",
		"disowns everyone":                  "Disown",
		"says Yes for disowned work":        "Disown",
	} {
		t.Run(flaw, func(t *testing.T) {
			t.Parallel()
			s := newShared(flaw)
			if err := integration.Conformance(sessions(func(string) *shared { return s })); flaw != "" {
				expectFailure(t, err, check)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}

func TestAStatelessSubjectMustBeAdoptableAndShared(t *testing.T) {
	t.Parallel()
	plain := flawedStore("")
	plain.Stateless = true
	expectFailure(t, integration.Conformance(plain), "adoption after a crash")

	servers := make(map[string]*shared)
	private := sessions(func(dir string) *shared {
		if servers[dir] == nil {
			servers[dir] = newShared("")
		}
		return servers[dir]
	})
	expectFailure(t, integration.Conformance(private), "adoption from a live member")
	private.Stateless = false // as a test may be that was written for a durable member
	if err := integration.Conformance(private); err != nil {
		t.Error(err)
	}
}

func TestStatelessMembersAreLostAndAdopted(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	t.Parallel()
	for name, lose := range map[string]func(*integration.Cluster){
		"crashed":   func(c *integration.Cluster) { c.Crash("stuck") },
		"cut off":   func(c *integration.Cluster) { c.Partition("stuck") },
		"restarted": func(c *integration.Cluster) { c.Crash("sibling", "stuck"); c.Restart("sibling") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := new(puppet.Database)
			c := integration.Start(t, integration.Options{Stateless: []string{"stuck", "sibling"}, Resources: puppet.Cast{
				"stuck":   {"db": db.Open(puppet.Resource{OnCommit: puppet.Until(nil)})},
				"sibling": {"db": db.Open(puppet.Resource{})},
			}.Open})
			c.Settle()
			before, tx := c.Node("sibling").Status().Self, puppet.Begin(t.Context(), c.Node("stuck"), "stuck/db")
			if err := tx.Decide(t.Context()); err != nil {
				t.Fatal(err)
			}
			lose(c)
			got := c.Outcome(tx.ID(), "a", "b", "c", "sibling")
			if left, _ := db.Open(puppet.Resource{}).Prepared(t.Context()); got != commit.Committed || len(left) > 0 {
				t.Errorf("Outcome returned %v with %q prepared", got, left)
			}
			if after := c.Node("sibling").Status().Self; !after.Stateless || (after.Log != before.Log) != (name == "restarted") {
				t.Errorf("%+v became %+v", before, after)
			}
		})
	}
}
