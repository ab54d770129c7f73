//go:build linux

// Command scale measures clusters of hundreds of members, each a process of its
// own, with a secret, on loopback. It counts all of loopback's packets, so run
// it on a machine that is doing nothing else:
//
//	go run ./integration/bench/scale [idle] [trouble] [loaded] [churn] [crashloop]
//
// docs/network.md explains the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"
)

// bench is one run.
type bench struct {
	ctx context.Context
	dir string // holds every log
	out io.Writer

	durable, stateless int
	rounds             int           // of churn
	rate               float64       // transactions a second, in all
	second             time.Duration // shorter in the test
	verbose            bool
	spinners           int // threads that starve the members
}

func main() {
	if os.Getenv(memberVariable) != "" {
		os.Exit(runMember())
	}
	b := &bench{out: os.Stdout, second: time.Second, spinners: 32}
	flag.IntVar(&b.durable, "durable", 100, "members in the durable cluster")
	flag.IntVar(&b.stateless, "stateless", 200, "members beside the three witnesses")
	flag.IntVar(&b.rounds, "rounds", 6, "how often a tenth of the stateless members is replaced")
	flag.Float64Var(&b.rate, "rate", 10, "transactions a second, in all")
	flag.BoolVar(&b.verbose, "v", false, "show the members' warnings")
	flag.Parse()
	if err := b.main(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "scale:", err)
		os.Exit(1)
	}
}

func (b *bench) main(names []string) (err error) {
	badRounds := b.rounds < 1 || b.rounds > 8
	if min(b.durable, b.stateless) < seeds || b.rate <= 0 || badRounds {
		return fmt.Errorf("a cluster needs at least %d members, a positive -rate, and 1 to 8 -rounds", seeds)
	}
	if len(names) == 0 {
		names = []string{"idle", "trouble", "loaded", "churn", "crashloop"}
	}
	cases := map[string]func() error{
		"idle": b.idle, "churn": b.churn, "crashloop": b.crashLoop,
		"trouble": func() error { return b.trouble(false) }, "loaded": func() error { return b.trouble(true) },
	}
	var stop context.CancelFunc
	b.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	b.dir, err = os.MkdirTemp("", "nbac-scale")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	for _, name := range names {
		if cases[name] == nil {
			return fmt.Errorf("there is no case %q", name)
		}
		if err := cases[name](); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func (b *bench) wait(seconds float64) {
	select {
	case <-time.After(time.Duration(seconds * float64(b.second))):
	case <-b.ctx.Done():
	}
}

func (b *bench) say(format string, args ...any) { fmt.Fprintf(b.out, format+"\n", args...) }

func (b *bench) figure(what string, value float64) { b.say("%s: %.3g", what, value) }
