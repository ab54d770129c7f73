package sqlhandle

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// These tests are of what the handle asks of its pool, which no server shows.
// Those with real servers are in sqlbranch, and in integration/services.

// recorder is a pool and each of its connections. It writes down what it is asked.
type recorder struct {
	Borrowed // It is nil, so any other call panics.
	calls    []string
	stuck    bool // A session that has been made read-only stays so.
}

func (r *recorder) note(call string) { r.calls = append(r.calls, call) }

func (r *recorder) Return()                                  { r.note("return") }
func (r *recorder) Drop()                                    { r.note("drop") }
func (r *recorder) Heed(err error) error                     { return err }
func (r *recorder) CheckNamedValue(*driver.NamedValue) error { return driver.ErrSkip }

func (r *recorder) Execute(_ context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Result, error) {
	text := s.Text
	for _, arg := range args {
		text += fmt.Sprintf(" %T", arg.Value)
	}
	r.note(text)
	return driver.RowsAffected(0), nil
}

func (r *recorder) ForbidWrites(_ context.Context, _ *sqltext.Statement, inTx bool) (func() error, error) {
	r.note(fmt.Sprint("forbid ", inTx))
	return func() error {
		if r.stuck {
			return errors.New("stuck")
		}
		r.note("allow")
		return nil
	}, nil
}

func openStrict(t *testing.T) (*sql.DB, *recorder) {
	r := new(recorder)
	db := Open(Backend{
		Borrow: func(context.Context) (Borrowed, error) {
			r.note("borrow")
			return r, nil
		},
		Read: func(query string, _ []driver.NamedValue) *sqltext.Statement {
			return sqltext.Read(sqltext.Postgres, query, nil)
		},
		Strict: true,
	})
	t.Cleanup(func() { _ = db.Close() })
	return db, r
}

func (r *recorder) expect(t *testing.T, err error, want string) {
	t.Helper()
	got := strings.Join(r.calls, ", ")
	if err != nil || got != want {
		t.Errorf("got %q and %v, want %q", got, err, want)
	}
	r.calls = nil
}

func TestStrictAsksTheServerOnlyIfTheTextCannotTell(t *testing.T) {
	db, pool := openStrict(t)
	_, err := db.Exec("SELECT $1", int8(1))
	pool.expect(t, err, "borrow, SELECT $1 int64, return")
	_, err = db.Exec("SELECT f()")
	pool.expect(t, err, "borrow, forbid false, SELECT f(), allow, return")
	_, err = db.ExecContext(commit.Detach(t.Context()), "SELECT f()")
	pool.expect(t, err, "borrow, SELECT f(), return")

	_, err = db.Exec("DELETE FROM t")
	if !errors.Is(err, sqlbranch.ErrLostContext) {
		t.Errorf("a write with no context gave %v", err)
	}
	pool.expect(t, nil, "borrow, return")
}

func TestAConnKeepsItsSession(t *testing.T) {
	db, pool := openStrict(t)
	conn, err := db.Conn(t.Context())
	pool.expect(t, err, "")
	for _, statement := range []string{"BEGIN", "SELECT f()", "COMMIT"} {
		_, failure := conn.ExecContext(t.Context(), statement)
		err = errors.Join(err, failure)
	}
	pool.expect(t, errors.Join(err, conn.Close()), "borrow, BEGIN, forbid true, SELECT f(), allow, COMMIT, return")
}

func TestASessionThatStaysReadOnlyIsDropped(t *testing.T) {
	db, pool := openStrict(t)
	pool.stuck = true
	if _, err := db.Exec("SELECT f()"); err == nil {
		t.Error("the failure went unreported")
	}
	pool.expect(t, nil, "borrow, forbid false, SELECT f(), drop")
}
