package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"
)

func (db *database) Check(ctx context.Context) error {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer c.Release()
	var limit, fsync, fullPages, synchronous, standbys string
	err = c.QueryRow(ctx, `SELECT current_setting('max_prepared_transactions'), current_setting('fsync'), current_setting('full_page_writes'),
		current_setting('synchronous_commit'), current_setting('synchronous_standby_names')`, unnamed).Scan(&limit, &fsync, &fullPages, &synchronous, &standbys)
	if err != nil {
		return err
	}
	if limit == "0" {
		return errors.New("the server's max_prepared_transactions is 0: set it to max_connections or more, and restart the server")
	}
	db.replicated.Store(standbys != "")

	if fsync != "on" {
		db.log.Unsafe("fsync", fsync, "on")
	}
	if fullPages != "on" {
		db.log.Unsafe("full_page_writes", fullPages, "on")
	}
	// The server's own disk is always waited for in two-phase commit.
	if standbys != "" && (synchronous == "off" || synchronous == "local") {
		db.log.Unsafe("synchronous_commit", synchronous, "on")
	}
	if c.pooled && !db.apart {
		db.log.Warn("the database is behind a pooler, which work that waits for a prepared row can fill: set Options.FinishDSN")
	}
	return nil
}

// checkWork refuses a pool for work that cannot log in or leads elsewhere. It
// does not wait long, since work may have filled a pooler.
func (db *database) checkWork(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	c, err := take(ctx, db.work)
	if err == nil {
		defer c.Release()
		err = db.checkSame(ctx, c)
	}
	if db.Temporary(err) {
		return nil
	}
	return err
}

func (db *database) knownSame(c connection) bool {
	known := db.identity.Load()
	return !db.apart || known != nil && *known == c.identity
}

// checkSame keeps work out of a database that the finishing pool does not see.
// Its branches would be taken for finished.
func (db *database) checkSame(ctx context.Context, c connection) error {
	if db.knownSame(c) {
		return nil
	}
	// The connection is new, or one of the addresses has moved.
	got, err := c.identify(ctx)
	known := db.identity.Load()
	if err != nil || known != nil && *known == got {
		return err
	}
	db.finishing.Reset()
	other, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer other.Release()
	want, err := other.identify(ctx)
	if err != nil {
		return err
	}
	db.identity.Store(&want)
	if got != want {
		_ = c.Close(ctx) // It may be the one that is out of date.
		return fmt.Errorf("work goes to database %s, but Options.FinishDSN leads to %s", got, want)
	}
	return nil
}
