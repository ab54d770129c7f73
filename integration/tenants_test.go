package integration_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

var tenantCount = flag.Int("tenants", 10, "how many tenants come and go in TestTenantsComeAndGoOnPostgreSQL")

// tenant is a resource, and the number of its writes that have committed.
type tenant struct {
	*postgres.Resource
	name      string
	committed atomic.Int64
}

func (r *tenant) write(ctx context.Context, node *commit.Node) error {
	err := node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
		_, err := r.SQL().ExecContext(ctx, "INSERT INTO writes VALUES ($1)", r.name)
		return err
	}, commit.WithTries(1))
	if err == nil {
		r.committed.Add(1)
	}
	return err
}

func TestTenantsComeAndGoOnPostgreSQL(t *testing.T) {
	t.Parallel()
	// A tenant that has been used keeps two connections for a while.
	server := sqltest.Start(t, sqltest.Postgres, "-c", fmt.Sprint("max_connections=", 100+2**tenantCount))
	db := server.NewDatabase(t, "CREATE TABLE writes (tenant text)")
	node := integration.Start(t, integration.Options{Stateless: []string{"replica"}}).Node("replica")
	add := func(name string) *tenant {
		resource, err := postgres.Open(t.Context(), db.DSN, postgres.Options{})
		sqltest.Must(t, err)
		t.Cleanup(func() { _ = resource.Close() })
		sqltest.Must(t, node.AddResource(name, resource))
		return &tenant{Resource: resource, name: name}
	}

	steady := add("steady")
	var stop atomic.Bool
	var client sync.WaitGroup
	client.Go(func() {
		for !stop.Load() && !t.Failed() {
			if err := steady.write(t.Context(), node); err != nil {
				t.Errorf("other work: %v", err)
			}
		}
	})
	defer client.Wait()
	defer stop.Store(true)

	var tenants []*tenant
	for i := range *tenantCount {
		r := add(fmt.Sprint("tenant-", i))
		sqltest.Must(t, r.write(t.Context(), node))
		tenants = append(tenants, r)
	}
	removeWithWorkUnderWay(t, node, tenants[0])
	for _, r := range tenants[1:] {
		sqltest.Must(t, errors.Join(node.RemoveResource(t.Context(), r.name), r.Close()))
	}

	stop.Store(true)
	client.Wait()
	for _, r := range append(tenants, steady) {
		stored := sqltest.Int(t, db.DB, "SELECT count(*) FROM writes WHERE tenant = '"+r.name+"'")
		if int64(stored) != r.committed.Load() {
			t.Errorf("%s has %d rows after %d commits", r.name, stored, r.committed.Load())
		}
	}
	proctest.Eventually(t, server.Lists(t, 0, "nbac-"))
}

// removeWithWorkUnderWay begins a removal in the middle of a transaction, which must commit.
func removeWithWorkUnderWay(t *testing.T, node *commit.Node, r *tenant) {
	err := node.Run(t.Context(), func(ctx context.Context, _ *commit.Tx) error {
		_, first := r.SQL().ExecContext(ctx, "INSERT INTO writes VALUES ($1)", r.name)
		brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		sqltest.ExpectError(t, node.RemoveResource(brief, r.name), "not yet prepared")
		sqltest.ExpectTemporary(t, r.write(t.Context(), node), "being removed")
		_, second := r.SQL().ExecContext(ctx, "INSERT INTO writes VALUES ($1)", r.name)
		return errors.Join(first, second)
	}, commit.WithTries(1))
	sqltest.Must(t, err)
	r.committed.Add(2)
	sqltest.Must(t, node.RemoveResource(t.Context(), r.name))
	sqltest.ExpectTemporary(t, r.write(t.Context(), node), "being removed")

	// The same resource can come back.
	sqltest.Must(t, node.AddResource(r.name, r.Resource))
	sqltest.Must(t, r.write(t.Context(), node))
}
