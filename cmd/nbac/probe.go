package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/reduce"
)

var probeCommand = command{
	name: "probe", summary: "commit empty transactions until one aborts",
	help: `Has a node commit one empty transaction after another, each with a branch at
every durable member that it knew at the start, witnesses too. All vote Yes, so
only a failure can abort one. The probe then turns red, names the cause, and
fails. It succeeds if it is still green at --count, or when it is interrupted.

Stateless members get no branch, since losing one is no failure of the cluster.
To probe one, use its own admin address.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		p := prober{tool: t}
		flags.Uint64Var(&p.count, "count", 0, "stop after `N` commits; by default, go on")
		flags.DurationVar(&p.interval, "interval", time.Second, "the `TIME` between transactions")
		return t.remote(flags, p.run)
	},
}

// prober runs Figure 3 of Guerraoui, Hadzilacos, Kuznetsov and Toueg, "The
// weakest failure detectors to solve Quittable Consensus and Non-Blocking
// Atomic Commit": the failure signal, made from NBAC.
type prober struct {
	tool     *tool
	count    uint64
	interval time.Duration
}

// probed is the answer to POST /probe.
type probed struct {
	outcome
	Cause  commit.Cause `json:"cause"`
	Node   string       `json:"node"`
	Reason string       `json:"reason"`
}

// probeLine is a line of the probe's output.
type probeLine struct {
	Signal string `json:"signal"`
	probed
	Members []string      `json:"members"`
	Took    time.Duration `json:"took_ns"`
}

func (p *prober) run(ctx context.Context, c *client, _ []string) error {
	if p.interval < 0 {
		return misuse{errors.New("--interval must not be negative")}
	}
	if err := c.needToken(); err != nil {
		return err
	}
	s, err := c.status(ctx)
	if err != nil {
		return err
	}
	// The list is fixed here: a member that crashes must not drop out of it.
	var members []string
	for _, m := range s.everyone() {
		if !m.Stateless && !hasLeft(m) {
			members = append(members, m.Name)
		}
	}
	if len(members) == 0 {
		return fmt.Errorf("node %q knows no member with a disk, so it can commit nothing", s.Self.Name)
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	var canary reduce.Canary[probed]
	for i, ok := canary.Next(); ok; i, ok = canary.Next() {
		began := time.Now()
		result, err := decide(ctx, c, members)
		switch {
		case err != nil && ctx.Err() != nil && canary.Commits() > 0:
			return nil
		case err != nil:
			return err
		case result.Outcome == commit.Committed:
			canary.Committed(i)
		default:
			canary.Aborted(i, result)
		}
		line := probeLine{"green", result, members, time.Since(began)}
		cause, red := canary.Red()
		if red {
			line.Signal = "red"
		}
		err = report(p.tool, line, line.write)
		switch {
		case err != nil:
			return err
		case red:
			return fmt.Errorf("red after %d commits: %s", canary.Commits(), cause.Reason)
		case canary.Commits() == p.count, !pause(ctx, p.interval):
			return nil
		}
	}
	return nil
}

func (line *probeLine) write(out *sheet) {
	what := fmt.Sprintf("committed at %s in %v", join(line.Members), line.Took.Round(10*time.Microsecond))
	if line.Outcome == commit.Aborted {
		what = "aborted: " + line.Cause.String()
		if line.Node != "" {
			what += ", at " + line.Node
		}
	}
	out.row(fmt.Sprintf("%-5s", line.Signal), line.ID.String(), what)
}

// decide runs one empty transaction to its outcome. Doubt is neither green nor
// red, so it asks again, and fails if the doubt lasts.
func decide(ctx context.Context, c *client, members []string) (probed, error) {
	const poll = 200 * time.Millisecond
	result, err := post[probed](ctx, c, "probe", map[string][]string{"members": members})
	for deadline := time.Now().Add(c.timeout); err == nil && !isFinal(result.Outcome); {
		if time.Now().After(deadline) || !pause(ctx, poll) {
			return result, fmt.Errorf("transaction %v stays in doubt: see nbac txns", result.ID)
		}
		e, err := c.evidence(ctx, result.ID)
		if err != nil {
			return result, fmt.Errorf("transaction %v stays in doubt: %w", result.ID, err)
		}
		result.Outcome = e.Outcome
		result.Cause = e.Cause
		result.Reason = ""
		if e.Outcome == commit.Aborted {
			result.Reason = fmt.Sprintf("transaction %v %s", result.ID, verdict(e.Outcome, e.Cause))
		}
	}
	return result, err
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
