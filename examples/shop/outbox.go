package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"net/http"
	"time"
)

// relay publishes the outbox. An event's row is written in its order's
// transaction, so it shows here if and only if that has committed. A crash can
// make an event go out twice, and its key lets a consumer tell.
func relay(ctx context.Context, db *sql.DB, url string) {
	for {
		var pause time.Duration
		err := publish(ctx, db, url)
		switch {
		case errors.Is(err, sql.ErrNoRows):
			pause = 100 * time.Millisecond
		case err != nil && ctx.Err() == nil:
			log.Print("publishing an event: ", err)
			pause = time.Second
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// publish sends one event, in a plain local transaction that removes its row.
// Following the highest id would not do, since rows commit out of order.
func publish(ctx context.Context, db *sql.DB, url string) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	var event []byte
	err = tx.QueryRowContext(ctx, `DELETE FROM shop_outbox
		WHERE id = (SELECT id FROM shop_outbox ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED) RETURNING event`).Scan(&event)
	if err != nil {
		return err
	}
	status, err := post(ctx, http.DefaultClient, url, event)
	if err != nil {
		return err
	}
	if status >= http.StatusMultipleChoices {
		return fmt.Errorf("the broker answered %d", status)
	}
	return tx.Commit()
}
