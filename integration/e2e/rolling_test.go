package e2e

import (
	"errors"
	"net/http"
	"syscall"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

const (
	oldSecret = "the-secret-before-rotation"
	newSecret = "the-secret-after-rotation"
)

// drain stops a node by SIGTERM. Clients go on using it until its health check fails.
func (l *load) drain(n *node) {
	l.t.Helper()
	n.Signal(syscall.SIGTERM)
	proctest.Eventually(l.t, func() error {
		if r, err := n.call(patience, http.MethodGet, "/admin/ready", ""); err == nil && r.status == http.StatusOK {
			return errors.New("it is still ready")
		}
		return nil
	})
	l.avoided.Store(n)
	status := n.Wait()
	if status != 0 {
		l.t.Fatalf("node %s exited with status %d", n.name, status)
	}
}

func (l *load) bringBack(n *node) {
	l.t.Helper()
	n.Restart()
	l.awaitWhole()
	l.avoided.Store(nil)
	l.awaitHealth()
}

func TestRollingRestart(t *testing.T) {
	t.Parallel()
	c, _, _, _ := start(t, setup{oneWrite: "b"})
	l := c.startLoad()
	l.awaitHealth()
	for _, n := range c.nodes {
		l.drain(n)
		c.await("free of transactions that need "+n.name, func(s commit.Status) bool {
			for _, tx := range s.Transactions {
				for _, m := range tx.Members {
					if m.Name == n.name && m.Awaited && len(m.Resources) > 0 {
						return false
					}
				}
			}
			return true
		}, c.others(n)...)
		l.awaitSurvival(n)
		l.bringBack(n)
	}
	doubts := l.finish()
	if doubts > 0 {
		t.Errorf("%d transactions were left in doubt", doubts)
	}
}

func TestSecretRotation(t *testing.T) {
	t.Parallel()
	c, a, b, _ := start(t, setup{secret: oldSecret})
	l := c.startLoad()
	for round, secrets := range [][]string{{oldSecret, newSecret}, {newSecret, oldSecret}, {newSecret}} {
		for _, n := range c.nodes {
			n.setSecrets(t, secrets...)
			n.Signal(syscall.SIGHUP)
			n.AwaitOutput("secrets reloaded", round+1)
			l.awaitHealth()
		}
	}

	// Links that are up stay up, so only a new one shows which secret counts.
	l.drain(a)
	a.setSecrets(t, oldSecret)
	a.Restart()
	b.AwaitOutput("wrong secret", 1)
	if s, err := b.status(); err != nil || s.Tolerates > 0 {
		t.Errorf("the old secret still admits a node (%v)", err)
	}
	a.setSecrets(t, newSecret)
	l.bringBack(a)

	doubts := l.finish()
	if doubts > 0 {
		t.Errorf("%d transactions were left in doubt", doubts)
	}
}
