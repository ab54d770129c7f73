package sqlbranch_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const bankAccounts = 100

var bankNodes = []string{"a", "b", "c"}

// bank moves money between two databases, and records each move in both and in a ledger.
type bank struct {
	cluster   *integration.Cluster
	places    []*place
	committed atomic.Int64

	mu   sync.Mutex
	told map[string]error // what each transaction's caller heard
}

func (b *bank) transfer(ctx context.Context, random *rand.Rand) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	tx := b.cluster.Node(bankNodes[random.IntN(3)]).Begin(ctx, commit.WithVoteTimeout(time.Second))
	amount := random.IntN(121) - 60
	for _, p := range b.places {
		script := fmt.Sprintf("%s;INSERT INTO moves VALUES ('%v')", credit(random.IntN(bankAccounts), amount), tx.ID())
		amount = -amount
		if random.IntN(2) == 0 {
			p.add(tx, script)
		} else if receipt, err := p.adapter().work(ctx, tx.ID(), script); err == nil {
			tx.AddReceipt(receipt)
		} else {
			_ = tx.Abort() // Commit reports it
			break
		}
	}
	tx.Add("c", "ledger", nil)
	err := tx.Commit(ctx)
	b.mu.Lock()
	b.told[tx.ID().String()] = err
	b.mu.Unlock()
	if err == nil {
		b.committed.Add(1)
	} else {
		time.Sleep(5 * time.Millisecond) // leave the machine to whatever is restarting
	}
}

// progress waits for more commits.
func (b *bank) progress(t *testing.T, after string) {
	t.Helper()
	want := b.committed.Load() + 25
	proctest.Eventually(t, func() error {
		if b.committed.Load() < want {
			return fmt.Errorf("too few commits after %s", after)
		}
		return nil
	})
}

func moves(t *testing.T, db *sqltest.Database) (ids []string) {
	rows, err := db.Query("SELECT id FROM moves")
	must(t, err)
	for rows.Next() {
		var id string
		must(t, rows.Scan(&id))
		ids = append(ids, id)
	}
	must(t, rows.Err())
	slices.Sort(ids)
	return ids
}

func TestTheBankSurvivesKills(t *testing.T) {
	t.Parallel()
	binlog := []string{"--log-bin=binlog", "--sync-binlog=1"}
	pg, my := newAccounts(t, sqltest.Start(t, sqltest.Postgres)), newAccounts(t, sqltest.Start(t, sqltest.MariaDB, binlog...))
	more := "INSERT INTO accounts VALUES (3, 100)"
	for id := 4; id < bankAccounts; id++ {
		more += fmt.Sprintf(", (%d, 100)", id)
	}
	for _, db := range []*sqltest.Database{pg, my} {
		sqltest.Exec(t, db.DB, more, "CREATE TABLE moves (id varchar(40) PRIMARY KEY)")
	}
	b := &bank{places: []*place{at("a", "db", pg), at("b", "db", my)}, told: make(map[string]error)}
	for _, p := range b.places {
		p.expiry = time.Second // all that ends work whose origin died before submitting
	}
	o := options(b.places...)
	ledger := withLedger(&o)
	c := integration.Start(t, o)
	b.cluster = c

	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for i := range uint64(6) {
		clients.Go(func() {
			for random := rand.New(rand.NewPCG(i, 0)); ctx.Err() == nil; {
				b.transfer(ctx, random)
			}
		})
	}
	b.progress(t, "the start")
	for _, fault := range []struct {
		name  string
		cause func()
	}{
		{"node a", func() { c.Restart("a") }},
		{"PostgreSQL", func() { pg.Server.Restart(t) }},
		{"node b", func() { c.Restart("b") }},
		{"MariaDB", func() { my.Server.Restart(t, binlog...) }},
		{"node c", func() { c.Restart("c") }},
		{"every node", func() { c.Restart(bankNodes...) }},
		{"everything", func() {
			pg.Server.Kill()
			my.Server.Kill()
			c.Restart(bankNodes...)
			pg.Server.Restart(t)
			my.Server.Restart(t, binlog...)
		}},
	} {
		fault.cause()
		b.progress(t, "killing "+fault.name)
	}
	stop()
	clients.Wait()
	c.Settle()
	proctest.Eventually(t, pg.Server.Lists(t, 0, ""))
	proctest.Eventually(t, my.Server.Lists(t, 0, ""))
	c.Settle()

	const total = "SELECT SUM(balance) FROM accounts"
	if got := sqltest.Int(t, pg.DB, total) + sqltest.Int(t, my.DB, total); got != 2*100*bankAccounts {
		t.Errorf("the bank holds %d, want %d", got, 2*100*bankAccounts)
	}
	done, err := ledger.Load().ids()
	must(t, err)
	if inPG, inMy := moves(t, pg), moves(t, my); !slices.Equal(inPG, done) || !slices.Equal(inMy, done) {
		t.Errorf("the ledger has %d moves, PostgreSQL %d and MariaDB %d, or not the same ones", len(done), len(inPG), len(inMy))
	}
	for id, told := range b.told {
		if _, found := slices.BinarySearch(done, id); found != (told == nil) && !errors.Is(told, commit.ErrInDoubt) {
			t.Errorf("the caller of %s was told %v, but its move is there: %v", id, told, found)
		}
	}
	t.Logf("%d of %d transfers committed", len(done), len(b.told))
}
