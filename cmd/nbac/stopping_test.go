package main

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

// terminate sends SIGTERM to all at once, and wants one exit status of each.
func terminate(code int, services ...*service) {
	for _, s := range services {
		s.Signal(syscall.SIGTERM)
	}
	for _, s := range services {
		got := s.Wait()
		if got != code {
			s.t.Helper()
			s.t.Fatalf("want exit %d, got %d: %s", code, got, s.Output())
		}
	}
}

func restart(services ...*service) {
	for _, s := range services {
		s.Restart()
	}
	for _, s := range services {
		s.await("status", 0, "Ready: yes Failures tolerated: 1")
	}
}

// statefulSet starts three witnesses, and a replica that has the resource db.
func statefulSet(t *testing.T) (witnesses []*service, replica *commit.Node) {
	t.Parallel()
	peers := []string{proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)}
	for i, name := range []string{"w0", "w1", "w2"} {
		web := proctest.Addr(t)
		s := &service{shell: shell{t: t, env: map[string]string{"NBAC_ADMIN": web, "NBAC_TOKEN": testToken}}, dir: t.TempDir()}
		s.Process = proctest.New(t, name, program(t), "witness", "--name", name, "--dir", s.dir, "--listen", peers[i], "--http", web, "--peers", strings.Join(peers, ","))
		s.Env = []string{"NBAC_SECRET=the secret of " + peers[0], "NBAC_TOKEN=" + testToken}
		witnesses = append(witnesses, s)
	}
	restart(witnesses...)
	replica, err := commit.Open(commit.Config{
		Stateless: true, Listen: "127.0.0.1:0", Peers: peers, Secret: []byte("the secret of " + peers[0]), Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"db": new(puppet.Database).Open(puppet.Resource{})},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = replica.Close() })
	return witnesses, replica
}

func commitOne(ctx context.Context, replica *commit.Node) (id commit.ID, err error) {
	err = replica.Run(ctx, func(_ context.Context, tx *commit.Tx) error {
		id = tx.ID()
		tx.Add(commit.Anywhere, "db", nil)
		return nil
	})
	return id, err
}

func TestWitnessesRestartInTurnAndStopTogether(t *testing.T) {
	witnesses, replica := statefulSet(t)
	first, err := commitOne(t.Context(), replica)
	if err != nil {
		t.Fatal(err)
	}
	var load sync.WaitGroup
	var stopping atomic.Bool
	defer load.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	load.Go(func() {
		for ctx.Err() == nil {
			if _, err := commitOne(ctx, replica); err != nil && !stopping.Load() && ctx.Err() == nil {
				t.Errorf("during the rolling restart: %v", err)
				return
			}
		}
	})
	for _, w := range witnesses {
		terminate(0, w)
		restart(w)
	}
	stopping.Store(true)
	terminate(0, witnesses...)
	stop()
	restart(witnesses...)
	for _, w := range witnesses {
		w.run("outcome", first.String()).want(0, "committed")
	}
}

func TestAWitnessThatCannotHandOffSaysToKeepItsDirectory(t *testing.T) {
	witnesses, _ := statefulSet(t)
	w := witnesses[0]
	w.Args = append(w.Args, "--drain-timeout", "4s")
	restart(w)
	id := decoded[probeLine](w.run("probe", "--count", "1", "--json")).ID
	w.await("status", 0, "Open transactions: 0")
	proctest.KillAll(witnesses[1].Process, witnesses[2].Process)
	w.await("status", 0, "w1 suspected", "w2 suspected")
	terminate(exitFailure, w)
	ran{t: t, stderr: w.Output()}.want(0, "still draining", "can take over the outcomes", "nothing is lost while "+w.dir+" is kept")
	w.Restart()
	w.await("outcome "+id.String(), 0, "committed")
}

func TestShardsAndTheirWitnessStopTogether(t *testing.T) {
	a, b, w := deploy(t)
	keys := []string{a.keyAt("a"), a.keyAt("b")}
	var load sync.WaitGroup
	defer load.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for _, s := range []*service{a, b} {
		load.Go(func() {
			for err := error(nil); err == nil; {
				_, err = s.request(ctx, http.MethodPost, "/txn", put("kept", keys...))
			}
		})
	}
	a.answers(http.MethodPost, "/txn", put("kept", keys...), "committed")
	terminate(0, a, b, w)
	load.Wait()
	restart(a, b, w)
	a.answers(http.MethodGet, "/keys/"+keys[1], "", "200 b kept")
}
