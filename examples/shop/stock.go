package main

import (
	"context"
	"database/sql"
	"errors"
	"net/http"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/postgres"
)

const stockSchema = `SELECT pg_advisory_xact_lock(1); -- replicas start together
	CREATE TABLE IF NOT EXISTS shop_stock (item text PRIMARY KEY, quantity int NOT NULL);
	CREATE TABLE IF NOT EXISTS shop_reservations (key text NOT NULL, item text NOT NULL, quantity int NOT NULL)`

type stock struct{ db *sql.DB }

func runStock(ctx context.Context, s settings) error {
	resource, err := postgres.Open(ctx, s.dsn, postgres.Options{Strict: true})
	if err != nil {
		return err
	}
	defer func() { _ = resource.Close() }()
	service := stock{resource.SQL()}
	if _, err := service.db.ExecContext(commit.Detach(ctx), stockSchema); err != nil {
		return err
	}
	node, err := s.openReplica("stock", resource)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("POST /reservations", httptx.Handler(node, http.HandlerFunc(service.reserve)))
	return serve(ctx, s, node, mux)
}

// reserve is an ordinary handler. Its statements join the caller's transaction
// through the request's context, so it needs no key of its own against repeats.
func (s stock) reserve(w http.ResponseWriter, r *http.Request) {
	o, ok := readOrder(w, r)
	if !ok {
		return
	}
	err := s.db.QueryRowContext(r.Context(), `UPDATE shop_stock SET quantity = quantity - $2 WHERE item = $1 AND quantity >= $2 RETURNING quantity`,
		o.Item, o.Quantity).Scan(new(int))
	if err == nil {
		_, err = s.db.ExecContext(r.Context(), `INSERT INTO shop_reservations VALUES ($1, $2, $3)`, o.Key, o.Item, o.Quantity)
	}
	switch {
	case errors.Is(err, sql.ErrNoRows):
		http.Error(w, "sold out", http.StatusConflict)
	case err != nil:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	default:
		w.WriteHeader(http.StatusCreated)
	}
}
