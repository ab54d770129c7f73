package puppet

import (
	"context"
	"sync"

	"github.com/nbac/nbac/commit"
)

// Database keeps the keys of prepared branches, for replicas to share.
type Database struct{ prepared sync.Map }

// Hold makes it list a key, as if another member had prepared that.
func (d *Database) Hold(key string) { d.prepared.Store(key, true) }

// Open returns a replica's connection, which does as r does.
func (d *Database) Open(r Resource) commit.Adoptable { return connection{r, d} }

type connection struct {
	Resource
	db *Database
}

func (c connection) Prepare(ctx context.Context, b commit.Branch) error {
	err := c.Resource.Prepare(ctx, b)
	if err == nil {
		c.db.Hold(b.Key)
	}
	return err
}

func (c connection) Commit(ctx context.Context, b commit.Branch) error {
	err := c.Resource.Commit(ctx, b)
	if err == nil {
		c.db.prepared.Delete(b.Key)
	}
	return err
}

func (c connection) Abort(_ context.Context, b commit.Branch) error {
	c.db.prepared.Delete(b.Key)
	return nil
}

func (c connection) Prepared(context.Context) (keys []string, _ error) {
	for key := range c.db.prepared.Range {
		keys = append(keys, key.(string))
	}
	return keys, nil
}

func (connection) Disown(context.Context, string) error { return nil }
