package sqlbranch_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// planVariable turns the test binary into a coordinating service.
const planVariable = "NBAC_TEST_COORDINATOR"

type plan struct {
	Dir, Peer, DSN string
	Secret         []byte
	Votes, Submits bool
}

// coordinate begins a transaction, waits for a receipt from the other service,
// and goes as far as its plan says. It never commits in its own database, and
// ends only when it is killed.
func coordinate(text string) {
	var p plan
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	check(json.Unmarshal([]byte(text), &p))
	own := &place{node: "coordinator", name: "db", spec: spec{dsn: p.DSN}}
	own.beforeCommit.close()
	if !p.Votes {
		own.afterPrepare.close()
	}
	a, err := own.open()
	check(err)
	node, err := commit.Open(commit.Config{
		Name: own.node, Dir: filepath.Join(p.Dir, "log"), Listen: "127.0.0.1:0", Peers: []string{p.Peer}, Secret: p.Secret,
		VoteTimeout: time.Hour, Resources: map[string]commit.Resource{own.name: stalled{a, own}},
	})
	check(err)
	tx := node.Begin(context.Background())
	check(os.WriteFile(filepath.Join(p.Dir, "id"), fmt.Appendf(nil, "%q", tx.ID()), 0o600))
	var receipt commit.Receipt
	for readJSON(p.Dir, "receipt", &receipt) != nil {
		time.Sleep(5 * time.Millisecond)
	}
	tx.AddReceipt(receipt)
	own.add(tx, credit(0, -1))
	if p.Submits {
		check(tx.Decide(context.Background()))
	}
	fmt.Println("ready to die")
	time.Sleep(time.Hour)
}

func readJSON[T any](dir, name string, v *T) error {
	text, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		return err
	}
	return json.Unmarshal(text, v)
}

func TestTheCoordinatorIsKilledForGood(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name  string
		plan  plan
		moved int
	}{
		{"before it submits", plan{}, 0},
		{"before it votes", plan{Submits: true}, 0},
		{"after the decision", plan{Submits: true, Votes: true}, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachKind(t, func(t *testing.T, db *sqltest.Database) { killCoordinator(t, db, c.plan, c.moved) })
		})
	}
}

func killCoordinator(t *testing.T, db *sqltest.Database, p plan, moved int) {
	own := newAccounts(t, sqltest.Shared(t, otherKind(db)))
	other := at("other", "db", db)
	other.expiry = time.Hour
	o := options(other)
	o.Nodes = []string{"other", "witness"}
	o.Configure = func(cfg *commit.Config) {
		p.Secret = cfg.Secret
		if !p.Submits {
			cfg.VoteTimeout = time.Second // how long work outlives its origin
		}
	}
	cluster := integration.Start(t, o)
	resume := other.beforeCommit.close()

	p.Dir, p.Peer, p.DSN = t.TempDir(), cluster.Node("other").Addr(), own.DSN
	text, err := json.Marshal(p)
	must(t, err)
	self, err := os.Executable()
	must(t, err)
	coordinator := proctest.New(t, "coordinator", self)
	coordinator.Env = []string{planVariable + "=" + string(text)}
	coordinator.Restart()

	var id commit.ID
	proctest.Eventually(t, func() error { return readJSON(p.Dir, "id", &id) })
	receipt, err := other.adapter().work(bounded(t), id, credit(0, 1))
	must(t, err)
	text, err = json.Marshal(receipt)
	must(t, errors.Join(err, os.WriteFile(filepath.Join(p.Dir, "receipt"), text, 0o600)))
	if p.Submits {
		proctest.Eventually(t, db.Server.Lists(t, 1, mark(id)))
		proctest.Eventually(t, own.Server.Lists(t, 1, mark(id)))
	}
	if p.Votes || !p.Submits {
		coordinator.AwaitOutput("ready to die", 1)
	}
	coordinator.Kill()
	must(t, os.RemoveAll(p.Dir))
	resume()
	proctest.Eventually(t, free(db, 100+moved))

	// Any node that is later given the dead service's database sees to its side.
	resource := spec{dsn: own.DSN}.alone(t)
	node, err := commit.Open(commit.Config{
		Name: "successor", Dir: t.TempDir(), Listen: "127.0.0.1:0", Peers: []string{p.Peer}, Secret: p.Secret,
		SweepInterval: 100 * time.Millisecond, Resources: map[string]commit.Resource{"db": resource}, Logger: hclog.NewNullLogger(),
	})
	must(t, err)
	defer node.Close() //nolint:errcheck // it has done its part
	proctest.Eventually(t, free(own, 100-moved))
}
