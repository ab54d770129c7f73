// Command bench measures nbac beside two-phase commit and a Raft log, on real
// sockets and real bbolt files with syncs on. Run it from a clone, on a machine
// that is doing nothing else:
//
//	go run ./integration/bench
//
// docs/performance.md explains the table.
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
	ctx      context.Context
	dir      string        // holds every log
	rounds   int           // of each measurement
	length   time.Duration // of a round
	history  int           // transactions in the shorter of the two long runs
	wide     int           // nodes in the large cluster
	stuck    int           // transactions in the backlog, a multiple of 100
	progress io.Writer

	cells    []*cell
	findings []finding
}

func main() {
	b := &bench{progress: os.Stderr, history: 40_000, wide: 30, stuck: 100_000}
	flag.IntVar(&b.rounds, "rounds", 5, "how often to repeat each measurement")
	flag.DurationVar(&b.length, "round", 600*time.Millisecond, "how long a round lasts")
	parent := flag.String("dir", os.TempDir(), "a directory on the disk to measure")
	chart := flag.String("chart", "", "also draw an SVG chart into this `file`")
	flag.Parse()
	if err := b.main(*parent, *chart); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) main(parent, chart string) (err error) {
	if b.rounds < 1 || b.length <= 0 || flag.NArg() > 0 {
		return errors.New("-rounds and -round must be positive, and there are no arguments")
	}
	var stop context.CancelFunc
	b.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	b.dir, err = os.MkdirTemp(parent, "nbac-bench")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	raft, err := b.startRaft()
	if err != nil {
		return err
	}
	defer raft.close()
	if err := b.run(raft, os.Stdout); err != nil || chart == "" {
		return err
	}
	return os.WriteFile(chart, b.chart(), 0o644)
}

func (b *bench) run(raft peer, out io.Writer) error {
	sync, err := syncTime(b.dir)
	if err != nil {
		return err
	}
	for _, part := range []func() error{func() error { return b.compare(raft) }, b.slowDisk, b.scale, b.longRun, b.kill, b.backlog} {
		if err := part(); err != nil {
			return err
		}
	}
	return b.print(out, sync)
}

func (b *bench) say(format string, args ...any) { fmt.Fprintf(b.progress, format+"\n", args...) }
