package sqlbranch_test

import (
	"context"
	"path/filepath"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
)

// ledger keeps the IDs of committed transactions in bbolt. Writing one again
// changes nothing, so it needs neither locks nor marks.
type ledger struct{ *bolt.DB }

var entries = []byte("entries")

// withLedger gives node c a ledger, and returns where to find its latest run.
func withLedger(o *integration.Options) *atomic.Pointer[ledger] {
	current, others := new(atomic.Pointer[ledger]), o.Resources
	o.Resources = func(node, dir string) (map[string]commit.Resource, error) {
		resources, err := others(node, dir)
		if err != nil || node != "c" {
			return resources, err
		}
		l := new(ledger)
		l.DB, err = bolt.Open(filepath.Join(dir, "ledger"), 0o600, nil)
		current.Store(l)
		resources["ledger"] = l
		return resources, err
	}
	return current
}

func (l *ledger) Recover(context.Context, []commit.Branch) error {
	return l.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucketIfNotExists(entries)
		return err
	})
}

func (*ledger) Prepare(context.Context, commit.Branch) error { return nil }
func (*ledger) Abort(context.Context, commit.Branch) error   { return nil }

func (l *ledger) Commit(_ context.Context, b commit.Branch) error {
	return l.Update(func(tx *bolt.Tx) error { return tx.Bucket(entries).Put([]byte(b.Tx.String()), nil) })
}

func (l *ledger) ids() (ids []string, err error) {
	err = l.View(func(tx *bolt.Tx) error {
		return tx.Bucket(entries).ForEach(func(id, _ []byte) error {
			ids = append(ids, string(id))
			return nil
		})
	})
	return ids, err
}
