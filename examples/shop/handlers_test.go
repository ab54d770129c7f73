package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// These tests need a database and nothing else. They show how to test a handler.

const oneTeapot = `{"key":"a","item":"teapot","quantity":1}`

func oneOrder() *http.Request {
	return httptest.NewRequest(http.MethodPost, "/", strings.NewReader(oneTeapot))
}

func TestReserve(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, stockSchema, "INSERT INTO shop_stock VALUES ('teapot', 1)")
	resource := connect(t, db)
	left := func() int { return sqltest.Int(t, db.DB, "SELECT quantity FROM shop_stock") }

	service := integration.OpenService(t, map[string]commit.Resource{"stock": resource})
	reserve := http.HandlerFunc(stock{resource.SQL()}.reserve)

	answer := service.Abort(reserve, oneOrder())
	if answer.Code != http.StatusCreated || left() != 1 {
		t.Errorf("after an abort: status %d, with %d left", answer.Code, left())
	}
	answer, err := service.Commit(reserve, oneOrder())
	if err != nil || answer.Code != http.StatusCreated || left() != 0 {
		t.Errorf("after a commit: %v, status %d, with %d left", err, answer.Code, left())
	}

	// A handler that fails after an UPDATE dooms its caller's transaction.
	answer, err = service.Commit(reserve, oneOrder())
	if err == nil || answer.Code != http.StatusConflict {
		t.Errorf("when sold out: %v, status %d", err, answer.Code)
	}
}

func TestAnOrderIsSafeToRepeat(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, ordersSchema)
	resource := connect(t, db)

	service := integration.OpenService(t, map[string]commit.Resource{"orders": resource})
	service.FailFirstTry()
	var asked []string
	stockURL := service.Stub(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		asked = append(asked, string(body))
		w.WriteHeader(http.StatusCreated)
	})

	client := &http.Client{Transport: httptx.Transport(nil)}
	answer := httptest.NewRecorder()
	orders{resource.SQL(), client, stockURL}.handler(service.Node).ServeHTTP(answer, oneOrder())

	events := sqltest.Int(t, db.DB, "SELECT count(*) FROM shop_outbox")
	if answer.Code != http.StatusCreated || events != 1 || !slices.Equal(asked, []string{oneTeapot, oneTeapot}) {
		t.Errorf("status %d, with %d events, and the stock service was asked %q", answer.Code, events, asked)
	}
}
