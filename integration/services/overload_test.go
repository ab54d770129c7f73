package services_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const smallPool = 4

func poolOf(r *fleet.Replica) commit.PoolStatus {
	for _, resource := range r.Node.Status().Resources {
		if resource.Pool != nil {
			return *resource.Pool
		}
	}
	return commit.PoolStatus{}
}

// gather returns a function that waits until it has been called so many times.
// Later calls return at once.
func gather(count int) (arrive func()) {
	var mu sync.Mutex
	all := make(chan struct{})
	return func() {
		mu.Lock()
		count--
		if count == 0 {
			close(all)
		}
		mu.Unlock()
		<-all
	}
}

func TestSmallPools(t *testing.T) {
	sqltest.Each(t, sqltest.Kinds, func(t *testing.T, k *sqltest.Kind) {
		f := fleet.New(t, k, fleet.Options{Replicas: 1, PoolSize: smallPool})
		t.Run("tries that never get a connection", func(t *testing.T) { neverGetAConnection(f.Case(t)) })
		t.Run("services that call each other", func(t *testing.T) { callEachOther(f.Case(t)) })
		t.Run("transactions that each write a detached row", func(t *testing.T) { eachWritesDetached(f.Case(t)) })
	})
}

// Each service's own transactions take all of its connections, before any calls the other.
func callEachOther(c *fleet.Case) {
	const clients = 100
	services := []*fleet.Service{c.Orders, c.Stock}
	routes := []*fleet.Route{c.Do(c.Stock, c.Put), c.Do(c.Orders, c.Put)}
	c.Must(errors.Join(crowd(clients, func(number int) error {
		side := number % 2
		origin := services[side].Replicas[0]
		return origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
			err := c.Put(ctx, origin, fmt.Sprint(number))
			if err != nil {
				return err
			}
			return routes[side].Call(ctx, fmt.Sprint(number))
		})
	})...))
	for _, s := range services {
		rows := sqltest.Int(c, s.DB.DB, c.SQL("SELECT count(*) FROM items"))
		if rows != clients {
			c.Errorf("a database has %d rows, want %d", rows, clients)
		}
	}
}

func eachWritesDetached(c *fleet.Case) {
	holdingAll := gather(smallPool)
	c.Must(errors.Join(crowd(smallPool, func(number int) error {
		tries := 0
		return c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
			tries++
			err := c.Put(ctx, c.Origin, fmt.Sprint(number))
			if err != nil {
				return err
			}
			holdingAll()
			return c.Put(commit.Detach(ctx), c.Origin, fmt.Sprint("audit ", number, " ", tries))
		})
	})...))
	if poolOf(c.Origin).Yielded == 0 {
		c.Errorf("no transaction gave way: %+v", poolOf(c.Origin))
	}
}

func neverGetAConnection(c *fleet.Case) {
	const latecomers = 500
	origin := c.Stock.Replicas[0]
	holdingAll := gather(smallPool + 1)
	letGo := make(chan struct{})
	held := make(chan []error)
	go func() {
		held <- crowd(smallPool, func(number int) error {
			return origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
				err := c.Put(ctx, origin, fmt.Sprint(number))
				holdingAll()
				<-letGo
				return err
			})
		})
	}()
	holdingAll()

	for _, err := range crowd(latecomers, func(int) error {
		ctx, cancel := context.WithTimeout(c.Ctx, 200*time.Millisecond)
		defer cancel()
		return origin.Node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error { return c.Put(ctx, origin, "late") })
	}) {
		if !errors.Is(err, context.DeadlineExceeded) {
			c.Errorf("a latecomer got %v", err)
		}
	}
	keepsAtMost(c, origin.Node, smallPool)
	pool := poolOf(origin)
	if pool.Size != smallPool || pool.InUse != smallPool || pool.Waiting != 0 || pool.TurnedAway == 0 || pool.Waited == 0 {
		c.Errorf("the pool's status is %+v", pool)
	}
	close(letGo)
	c.Must(errors.Join(<-held...))
	c.Holds(c.Stock, "0 1 2 3")
}
