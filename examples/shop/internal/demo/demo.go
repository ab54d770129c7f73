// Package demo runs the shop as seven processes, kills two of them under load,
// and audits the databases.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"net/http/httptest"
	"slices"
	"sync"
	"time"
)

// Run runs the demo.
func Run(ctx context.Context, args []string) error {
	flags := flag.NewFlagSet("shop demo", flag.ContinueOnError)
	ordersDSN := flags.String("orders-dsn", "", "the orders service's database, in place of a throwaway server; tables named shop_* stay in it")
	stockDSN := flags.String("stock-dsn", "", "the same for the stock service")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if flags.NArg() > 0 {
		return fmt.Errorf("demo takes only flags, not %q", flags.Arg(0))
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	for _, dsn := range []*string{ordersDSN, stockDSN} {
		if *dsn != "" {
			continue
		}
		bin, err := findPostgres()
		if err != nil {
			return err
		}
		fmt.Println("Starting a throwaway PostgreSQL server.")
		var stop func()
		*dsn, stop, err = startPostgres(ctx, bin)
		if err != nil {
			return err
		}
		defer stop()
	}

	c, err := newCluster()
	if err != nil {
		return err
	}
	defer c.close()
	if err := play(ctx, c, *ordersDSN, *stockDSN); err != nil {
		return fmt.Errorf("%w\n\nThe processes printed:\n%s", err, c.output())
	}
	return nil
}

type shop struct {
	cluster       *cluster
	orders, stock *service
	customers     *customers
}

func play(ctx context.Context, c *cluster, ordersDSN, stockDSN string) (err error) {
	s := shop{cluster: c, customers: &customers{run: rand.Text()[:8] + "-", events: make(map[string]bool)}}
	broker := httptest.NewServer(s.customers)
	defer broker.Close()
	s.stock, err = newService(stockDSN, "stock")
	if err != nil {
		return err
	}
	defer s.stock.close()
	s.orders, err = newService(ordersDSN, "orders", "--stock", s.stock.URL, "--events", broker.URL)
	if err != nil {
		return err
	}
	defer s.orders.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	fmt.Println("Starting three witnesses, and two replicas of each service. The replicas have no disk.")
	for _, name := range []string{"w1", "w2", "w3"} {
		if err := c.startWitness(ctx, name); err != nil {
			return err
		}
	}
	survivors, err := s.startPair(ctx)
	if err != nil {
		return err
	}
	for n := range items {
		if _, err := s.stock.db.ExecContext(ctx, `INSERT INTO shop_stock VALUES ($1, $2)`, s.customers.item(n), supply); err != nil {
			return err
		}
	}
	s.route(survivors)

	var shoppers sync.WaitGroup
	for range 8 {
		shoppers.Go(func() { s.customers.shop(ctx, s.orders.URL) })
	}
	err = s.crash(ctx, survivors)
	if err == nil {
		err = s.customers.await(ctx, 100)
	}
	s.customers.stop.Store(true)
	if err != nil {
		return err
	}
	shoppers.Wait()
	fmt.Println("The survivors have placed 100 more.")
	return audit(ctx, s.customers, s.orders, s.stock)
}

// pair is a replica of each service.
type pair struct{ orders, stock *process }

func (s shop) startPair(ctx context.Context) (p pair, err error) {
	p.stock, err = s.cluster.startReplica(ctx, s.stock)
	if err == nil {
		p.orders, err = s.cluster.startReplica(ctx, s.orders)
	}
	return p, err
}

func (s shop) route(pairs ...pair) {
	var orders, stock []*process
	for _, p := range pairs {
		orders = append(orders, p.orders)
		stock = append(stock, p.stock)
	}
	s.orders.route(orders...)
	s.stock.route(stock...)
}

// crash kills a replica of each service while they hold prepared transactions,
// and times how long those keep their locks.
func (s shop) crash(ctx context.Context, survivors pair) error {
	for range 10 {
		victims, err := s.startPair(ctx)
		if err != nil {
			return err
		}
		s.route(survivors, victims)
		if err := s.customers.await(ctx, 100); err != nil {
			return err
		}
		fmt.Println("Eight customers have placed 100 orders, through load balancers.")

		// So that whatever is prepared at the kill is the victims'.
		s.route(victims)
		if err := s.customers.await(ctx, 30); err != nil {
			return err
		}
		err = until(ctx, "a prepared transaction", func() (bool, error) {
			now, err := prepared(ctx, s.orders, s.stock)
			return len(now) > 1, err
		})
		if err != nil {
			return err
		}
		killed := time.Now()
		kill(victims.orders, victims.stock)
		left, err := prepared(ctx, s.orders, s.stock)
		s.route(survivors)
		if err != nil {
			return err
		}
		if len(left) == 0 {
			fmt.Println("kill -9 found nothing prepared, or it was finished before the demo could look. Once more.")
			continue
		}
		fmt.Printf("\nkill -9 of a replica of each service, at once. Prepared transactions that they left, with rows locked: %d.\n", len(left))
		err = until(ctx, "the locks to go", func() (bool, error) {
			now, err := prepared(ctx, s.orders, s.stock)
			return !slices.ContainsFunc(now, func(name string) bool { return slices.Contains(left, name) }), err
		})
		if err == nil {
			fmt.Printf("The last of those locks went %v after the kill. Nothing was restarted.\n", time.Since(killed).Round(time.Millisecond))
		}
		return err
	}
	return errors.New("ten kills in a row found nothing prepared")
}
