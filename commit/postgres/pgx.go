package postgres

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// DB is the database for users of pgx, and for the code that sqlc makes for it.
// A statement whose context carries the transaction of [commit.Node.Run] is
// part of it, and any other runs on [Resource.Pool].
type DB struct{ resource *Resource }

// Pgx returns the database for users of pgx.
func (r *Resource) Pgx() *DB { return &DB{r} }

// Exec runs a statement.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (tag pgconn.CommandTag, err error) {
	h, err := db.resource.branches.Take(ctx)
	switch {
	case err != nil:
		return tag, err
	case h == nil:
		return db.resource.pool.Exec(ctx, query, args...)
	}
	err = h.Exec(ctx, func(ctx context.Context, c sqlbranch.Conn) (err error) {
		tag, err = c.(branched).exec(ctx, query, args)
		return err
	})
	return tag, err
}

// CopyFrom inserts rows by the copy protocol, and returns how many.
func (db *DB) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (count int64, err error) {
	h, err := db.resource.branches.Take(ctx)
	switch {
	case err != nil:
		return 0, err
	case h == nil:
		return db.resource.pool.CopyFrom(ctx, table, columns, from)
	}
	err = h.Exec(ctx, func(ctx context.Context, c sqlbranch.Conn) error {
		c.(branched).t.reads.other = true
		conn, err := c.(branched).begun(ctx)
		if err == nil {
			count, err = conn.CopyFrom(ctx, table, columns, from)
		}
		return err
	})
	return count, err
}

// Query runs a query. In a transaction, other statements on this database wait
// until its rows are closed.
func (db *DB) Query(ctx context.Context, query string, args ...any) (pgx.Rows, error) {
	h, err := db.resource.branches.Take(ctx)
	switch {
	case err != nil:
		return failedRows(err), err
	case h == nil:
		return db.resource.pool.Query(ctx, query, args...)
	}
	r := &rows{hold: h, close: h.Close}
	err = h.Query(ctx, func(ctx context.Context, c sqlbranch.Conn) (func() error, error) {
		if err := c.(branched).admit(query, args); err != nil {
			return nil, err
		}
		conn, err := c.(branched).begun(ctx)
		if err != nil {
			return nil, err
		}
		return r.shut, r.open(conn.Query(ctx, query, args...))
	})
	if err != nil {
		return failedRows(err), err
	}
	return r, nil
}

// QueryRow runs a query for at most one row, and leaves any error to Scan.
func (db *DB) QueryRow(ctx context.Context, query string, args ...any) pgx.Row {
	r, _ := db.Query(ctx, query, args...) // the rows have the error too
	return row{r}
}

type row struct{ rows pgx.Rows }

func (r row) Scan(dest ...any) error {
	_, err := pgx.CollectOneRow(r.rows, func(row pgx.CollectableRow) (struct{}, error) { return struct{}{}, row.Scan(dest...) })
	return err
}

// rows are those of a statement in a branch. The connection can be taken back
// between any two calls, so they hand out nothing that points into it.
type rows struct {
	pgx.Rows // embedded, since pgx adds to the interface now and then

	hold   *sqlbranch.Hold
	close  func() error
	fields []pgconn.FieldDescription
	types  *pgtype.Map
	tag    pgconn.CommandTag
	closed bool
	err    error
}

func failedRows(err error) *rows { return &rows{closed: true, err: err} }

func (r *rows) open(inner pgx.Rows, err error) error {
	if r.Rows = inner; err != nil {
		inner.Close()
		return err
	}
	r.fields, r.types = slices.Clone(inner.FieldDescriptions()), inner.TypeMap()
	return nil
}

// shut runs with the connection held.
func (r *rows) shut() error {
	r.Rows.Close()
	r.tag = r.Rows.CommandTag()
	return r.Rows.Err()
}

var errRowsClosed = errors.New("the rows are closed")

// read closes the rows after an error, as pgx does.
func (r *rows) read(f func() error) error {
	if r.closed {
		return errRowsClosed
	}
	err := r.hold.Read(f)
	if err != nil {
		r.err = err
		r.Close()
	}
	return err
}

func (r *rows) Close() {
	if !r.closed {
		r.closed = true
		if err := r.close(); r.err == nil {
			r.err = err
		}
	}
}

func (r *rows) Next() (more bool) {
	if r.read(func() error { more = r.Rows.Next(); return nil }) == nil && !more {
		r.Close()
	}
	return more
}

func (r *rows) Scan(dest ...any) error { return r.read(func() error { return r.Rows.Scan(dest...) }) }

func (r *rows) Values() (values []any, err error) {
	err = r.read(func() (err error) { values, err = r.Rows.Values(); return err })
	return values, err
}

func (r *rows) RawValues() (values [][]byte) {
	_ = r.read(func() error { // Err has any error
		for _, v := range r.Rows.RawValues() {
			values = append(values, bytes.Clone(v))
		}
		return nil
	})
	return values
}

func (r *rows) Err() error                                   { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r *rows) TypeMap() *pgtype.Map                         { return r.types }

// Conn returns nil, since a statement on it would go unseen.
func (r *rows) Conn() *pgx.Conn { return nil }
