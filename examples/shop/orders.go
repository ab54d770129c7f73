package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/postgres"
)

const ordersSchema = `SELECT pg_advisory_xact_lock(1); -- replicas start together
	CREATE TABLE IF NOT EXISTS shop_orders (key text PRIMARY KEY, item text NOT NULL, quantity int NOT NULL);
	CREATE TABLE IF NOT EXISTS shop_outbox (id bigserial PRIMARY KEY, event text NOT NULL)`

type orders struct {
	db     *sql.DB
	client *http.Client
	stock  string
}

func runOrders(ctx context.Context, s settings) error {
	resource, err := postgres.Open(ctx, s.dsn, postgres.Options{Strict: true})
	if err != nil {
		return err
	}
	defer func() { _ = resource.Close() }()
	service := orders{resource.SQL(), &http.Client{Transport: httptx.Transport(keepAlive())}, s.stock}
	if _, err := service.db.ExecContext(commit.Detach(ctx), ordersSchema); err != nil {
		return err
	}
	node, err := s.openReplica("orders", resource)
	if err != nil {
		return err
	}
	go relay(commit.Detach(ctx), service.db, s.events)

	mux := http.NewServeMux()
	mux.Handle("POST /orders", service.handler(node))
	return serve(ctx, s, node, mux)
}

// handler places each order in a transaction of its own.
func (s orders) handler(node *commit.Node) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		o, ok := readOrder(w, r)
		if !ok {
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), 30*time.Second)
		defer cancel()
		err := node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error { return s.place(ctx, o) })
		switch {
		case err == nil:
			w.WriteHeader(http.StatusCreated)
		case errors.Is(err, errPlaced):
			w.WriteHeader(http.StatusOK)
		case errors.Is(err, errSoldOut), errors.Is(err, errKeyTaken):
			http.Error(w, err.Error(), http.StatusConflict)
		default: // It has aborted or is in doubt, and the key makes a repeat safe in both cases.
			log.Printf("order %q: %v", o.Key, err)
			http.Error(w, "repeat the request, with the same key", http.StatusServiceUnavailable)
		}
	}
}

var (
	errPlaced   = errors.New("the order was placed before")
	errKeyTaken = errors.New("the key is another order's")
	errSoldOut  = errors.New("sold out")
)

// place is ordinary code. All that it does with ctx commits, or none of it.
func (s orders) place(ctx context.Context, o order) error {
	// If an earlier request with this key is still in doubt, at any replica, the
	// unique index makes this one wait for its outcome.
	err := s.db.QueryRowContext(ctx, `INSERT INTO shop_orders VALUES ($1, $2, $3) ON CONFLICT (key) DO NOTHING RETURNING key`,
		o.Key, o.Item, o.Quantity).Scan(new(string))
	if errors.Is(err, sql.ErrNoRows) {
		return s.repeated(ctx, o)
	}
	if err != nil {
		return err
	}
	body, _ := json.Marshal(o) // it cannot fail
	if _, err := s.db.ExecContext(ctx, `INSERT INTO shop_outbox (event) VALUES ($1)`, string(body)); err != nil {
		return err
	}
	status, err := post(ctx, s.client, s.stock+"/reservations", body)
	switch {
	case err != nil, status == http.StatusCreated:
		return err
	case status == http.StatusConflict:
		return errSoldOut
	default:
		return fmt.Errorf("the stock service answered %d", status)
	}
}

func (s orders) repeated(ctx context.Context, o order) error {
	first := order{Key: o.Key}
	err := s.db.QueryRowContext(ctx, `SELECT item, quantity FROM shop_orders WHERE key = $1`, o.Key).Scan(&first.Item, &first.Quantity)
	switch {
	case err != nil:
		return err
	case first != o:
		return errKeyTaken
	}
	return errPlaced
}
