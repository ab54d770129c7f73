// Package demo is kv demo. It drives three kv serve processes from outside,
// with HTTP and signals, as anyone could.
package demo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/nbac/nbac/commit"
)

// Run tells the story on standard output. It returns an error unless every
// step, and the audit, went as told. It leaves no process and no file.
func Run() (err error) {
	// SIGPIPE is among them for the sake of "kv demo | head".
	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	ctx, cancel := context.WithTimeout(interrupted, time.Minute)
	defer cancel()

	c, err := newCluster()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	s := &story{cluster: c, bank: &bank{nodes: c.nodes}, victim: c.nodes[0], survivors: c.nodes[1:]}
	defer s.bank.stop()
	defer cancel() // first, or a client could be waiting for a frozen node

	for _, step := range []func(context.Context) error{s.start, s.trade, s.kill, s.carryOn, s.restart, s.audit} {
		err := step(ctx)
		switch {
		case interrupted.Err() != nil:
			return errors.New("interrupted")
		case err != nil:
			return fmt.Errorf("%w%s", err, c.logs())
		}
	}
	return nil
}

type story struct {
	cluster   *cluster
	bank      *bank
	victim    *node
	survivors []*node
	caught    map[commit.ID]commit.Outcome // what the victim left undecided, and how each ended
}

func (s *story) start(ctx context.Context) error {
	fmt.Println("1. Three processes, each with its own log and one shard of a bank. None is the leader.")
	for _, n := range s.cluster.nodes {
		if err := n.start(); err != nil {
			return err
		}
		fmt.Printf("   node %s: pid %d, http://%s\n", n.name, n.cmd.Process.Pid, n.http)
	}
	if err := await(ctx, s.cluster.nodes, whole); err != nil {
		return err
	}
	if err := s.bank.open(ctx); err != nil {
		return err
	}
	fmt.Printf("   %d accounts hold %d in all.\n", accounts, accounts*openingBalance)
	return nil
}

func (s *story) trade(ctx context.Context) error {
	fmt.Printf("\n2. %d clients move money between shards. Each node coordinates the transfers sent to it.\n", clients)
	s.bank.start(ctx)
	return s.watch(ctx)
}

// watch reports on the transfers of a second, or as long as the first one takes.
func (s *story) watch(ctx context.Context) error {
	began := time.Now()
	before := s.bank.committed.Load()
	count := func() int64 { return s.bank.committed.Load() - before }
	if err := sleep(ctx, time.Second); err != nil {
		return err
	}
	for count() == 0 {
		if err := sleep(ctx, time.Millisecond); err != nil {
			return fmt.Errorf("no transfer commits: %w", err)
		}
	}
	fmt.Printf("   %d transfers committed in %.1f s.\n", count(), time.Since(began).Seconds())
	return nil
}

func (s *story) kill(ctx context.Context) error {
	fmt.Println("\n3. Node a dies in the middle of coordinating.")
	if err := s.catch(ctx); err != nil {
		return err
	}
	began := time.Now()
	s.victim.kill()
	err := await(ctx, s.survivors, func(st commit.Status) bool {
		return !whole(st) && len(undecided(st, s.victim.name)) == 0
	})
	if err != nil {
		return err
	}
	took := time.Since(began)
	fmt.Printf("   Frozen for a glance, it has left %s undecided at b and c. Then it gets SIGKILL.\n", transactions(len(s.caught)))
	fmt.Println("   Two-phase commit would now hold their locks until a came back.")

	counts := make(map[commit.Outcome]int)
	for id := range s.caught {
		s.caught[id], err = agreedOutcome(ctx, s.survivors, id)
		if err != nil {
			return err
		}
		counts[s.caught[id]]++
	}
	fmt.Printf("   b and c decided without it, within %s of the kill: %d committed, %d aborted.\n",
		milliseconds(took), counts[commit.Committed], counts[commit.Aborted])
	return nil
}

// catch leaves the victim frozen at a moment when others wait for it. They get
// over a kill too quickly for anyone to see what was in flight.
func (s *story) catch(ctx context.Context) error {
	// Long enough for all that can finish without the victim, and far too
	// short for anyone to suspect it.
	const glance = 25 * time.Millisecond
	for {
		if err := errors.Join(freeze(s.victim.cmd.Process), sleep(ctx, glance)); err != nil {
			return err
		}
		s.caught = make(map[commit.ID]commit.Outcome)
		stuck := false // one of them waits for the victim's own vote
		for _, n := range s.survivors {
			st, err := n.status(ctx)
			if err != nil {
				return err
			}
			for _, t := range undecided(st, s.victim.name) {
				s.caught[t.ID] = commit.Pending
				origin := t.Members[0]
				stuck = stuck || len(origin.Resources) > 0 && !origin.VotedYes
			}
		}
		if stuck {
			return nil
		}
		if err := errors.Join(thaw(s.victim.cmd.Process), sleep(ctx, glance)); err != nil {
			return err
		}
	}
}

func (s *story) carryOn(ctx context.Context) error {
	fmt.Println("\n4. Node a stays dead. Transfers that need its shard are refused, and the rest go on.")
	read := 0
	for _, n := range s.survivors {
		// A read waits for any lock on its key.
		if _, err := s.bank.sum(ctx, n); err != nil {
			return err
		}
		read += len(s.bank.held[n.name])
	}
	fmt.Printf("   No lock is stuck: all %d accounts at b and c can be read.\n", read)
	return s.watch(ctx)
}

func (s *story) restart(ctx context.Context) error {
	fmt.Println("\n5. Node a starts again from its log.")
	owed := make(map[commit.ID]bool)
	for _, n := range s.survivors {
		st, err := n.status(ctx)
		if err != nil {
			return err
		}
		for _, t := range st.Transactions {
			owed[t.ID] = owed[t.ID] || slices.ContainsFunc(t.Members, func(m commit.TxMember) bool {
				return m.Name == s.victim.name && len(m.Resources) > 0 && !m.Done
			})
		}
	}
	maps.DeleteFunc(owed, func(_ commit.ID, waits bool) bool { return !waits })

	began := time.Now()
	if err := s.victim.start(); err != nil {
		return err
	}
	// A node drops its record only when every participant has applied the outcome.
	err := await(ctx, s.cluster.nodes, func(st commit.Status) bool {
		return whole(st) && !slices.ContainsFunc(st.Transactions, func(t commit.TxStatus) bool { return owed[t.ID] })
	})
	if err != nil {
		return err
	}
	took := time.Since(began)
	for id, want := range s.caught {
		if got, err := agreedOutcome(ctx, s.cluster.nodes, id); err != nil || got != want {
			return errors.Join(fmt.Errorf("transaction %v was %v, and is now %v", id, want, got), err)
		}
	}
	fmt.Printf("   As pid %d, it took %s to rejoin and catch up on %s that b and c had kept for it.\n",
		s.victim.cmd.Process.Pid, milliseconds(took), transactions(len(owed)))
	return s.watch(ctx)
}

func (s *story) audit(ctx context.Context) error {
	fmt.Println("\n6. The audit.")
	s.bank.stop()
	if err := await(ctx, s.cluster.nodes, func(st commit.Status) bool { return st.Open == 0 }); err != nil {
		return err
	}
	total := 0
	for _, n := range s.cluster.nodes {
		sum, err := s.bank.sum(ctx, n)
		if err != nil {
			return err
		}
		total += sum
	}
	want := accounts * openingBalance
	if total != want {
		return fmt.Errorf("the audit failed: the accounts hold %d, not %d", total, want)
	}
	fmt.Printf("   After %d transfers the accounts hold %d, as they did at the start. Nothing is in doubt.\n", s.bank.committed.Load(), total)
	return nil
}

// whole reports whether a node has recovered, and trusts both of the others.
func whole(st commit.Status) bool { return st.Tolerates > 0 && st.Resources[0].Recovered }

// undecided lists the transactions of an origin that are in doubt at a node.
func undecided(st commit.Status, origin string) (list []commit.TxStatus) {
	for _, t := range st.Transactions {
		if t.Members[0].Name == origin && t.Outcome == commit.Pending {
			list = append(list, t)
		}
	}
	return list
}

func agreedOutcome(ctx context.Context, nodes []*node, id commit.ID) (agreed commit.Outcome, err error) {
	for i, n := range nodes {
		got, err := n.outcome(ctx, id)
		switch {
		case err != nil:
			return got, err
		case got != commit.Committed && got != commit.Aborted:
			return got, fmt.Errorf("transaction %v is %v at node %s", id, got, n.name)
		case i > 0 && got != agreed:
			return got, fmt.Errorf("transaction %v is %v at node %s, but %v at node %s", id, got, n.name, agreed, nodes[0].name)
		}
		agreed = got
	}
	return agreed, nil
}

func transactions(n int) string {
	if n == 1 {
		return "1 transaction"
	}
	return fmt.Sprint(n, " transactions")
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.0f ms", d.Seconds()*1000) }

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
