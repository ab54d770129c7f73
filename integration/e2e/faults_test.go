package e2e

import (
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

func TestSignals(t *testing.T) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(mode.name, func(t *testing.T) {
			t.Parallel()
			cluster, a, b, c := start(t, setup{oneWrite: mode.oneWrite})
			l := cluster.startLoad()
			l.awaitHealth()

			t.Log("each node is killed, and stays down until the others commit")
			for _, n := range cluster.nodes {
				n.Kill()
				l.awaitSurvival(n)
				n.Restart()
				l.awaitHealth()
			}

			t.Log("a node is stopped until the others give up on it, and wakes to old news")
			b.Pause()
			cluster.await("suspicious of b", func(s commit.Status) bool { return suspects(s, b) }, a, c)
			l.awaitSurvival(b)
			b.Resume()
			l.awaitHealth()

			t.Log("a node restarts at once")
			c.Restart()
			l.awaitHealth()

			// This is where one-write mode may have to wait for a participant.
			t.Log("a node restarts while another is stopped, which is then killed")
			a.Pause()
			b.Restart()
			cluster.await("recovered", func(s commit.Status) bool { return s.Resources[0].Recovered && s.Tolerates >= 0 }, b)
			if mode.oneWrite == "" {
				l.awaitSurvival(a)
			}
			a.Restart()
			l.awaitHealth()

			for range 2 {
				t.Log("all are killed at once")
				proctest.KillAll(a.Process, b.Process, c.Process)
				for _, n := range cluster.nodes {
					n.Restart()
				}
				l.awaitHealth()
			}
			if l.finish() == 0 {
				t.Error("no fault caught a transaction in flight")
			}
		})
	}
}
