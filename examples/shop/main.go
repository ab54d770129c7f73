// Command shop is two services, each with its own PostgreSQL database, that
// place an order and reserve its stock in one transaction.
//
// Read orders.go, which begins the transaction, and stock.go, which joins it.
// Then run "shop demo", which kills a replica of each.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/nbac/nbac/examples/shop/internal/demo"
)

const usage = `shop is two services that commit together.

Usage:
  shop demo      run all of it, kill a replica of each service, and audit
  shop orders    run a replica of the orders service
  shop stock     run a replica of the stock service
  shop witness   run a witness, as "nbac witness" does

Each takes --help. All but the demo read their shared secret from NBAC_SECRET.
`

var servers = map[string]func(context.Context, settings) error{"orders": runOrders, "stock": runStock, "witness": runWitness}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	switch {
	case len(args) == 0:
		fmt.Fprint(os.Stderr, usage)
		return errors.New("no command given")
	case args[0] == "demo":
		return demo.Run(ctx, args[1:])
	case args[0] == "help" || args[0] == "-h" || args[0] == "--help":
		fmt.Print(usage)
		return nil
	case servers[args[0]] == nil:
		return fmt.Errorf("unknown command %q: the commands are demo, orders, stock and witness", args[0])
	}
	s, err := parseSettings(args[0], args[1:])
	if err != nil {
		return err
	}
	return servers[args[0]](ctx, s)
}
