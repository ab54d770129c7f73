package postgres

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// row is the first of some rows.
type row struct{ rows pgx.Rows }

func (r row) Scan(dest ...any) error {
	_, err := pgx.CollectOneRow(r.rows, func(row pgx.CollectableRow) (struct{}, error) { return struct{}{}, row.Scan(dest...) })
	return err
}

// rows are those of a statement that has a source. A branch's connection can be taken
// back between any two calls, so they hand out nothing that points into it.
type rows struct {
	pgx.Rows // It is embedded, since pgx adds to the interface now and then.

	source source
	close  func() error
	fields []pgconn.FieldDescription
	types  *pgtype.Map
	tag    pgconn.CommandTag
	closed bool
	err    error
}

func failedRows(err error) *rows { return &rows{closed: true, err: err} }

func (r *rows) open(inner pgx.Rows, err error) error {
	r.Rows = inner
	if err != nil {
		inner.Close()
		return err
	}
	r.fields = slices.Clone(inner.FieldDescriptions())
	r.types = inner.TypeMap()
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
	err := r.source.Read(f)
	if err != nil {
		r.err = err
		r.Close()
	}
	return err
}

func (r *rows) Close() {
	if r.closed {
		return
	}
	r.closed = true
	r.err = cmp.Or(r.err, r.close())
}

func (r *rows) Next() (more bool) {
	err := r.read(func() error {
		more = r.Rows.Next()
		return nil
	})
	if err == nil && !more {
		r.Close()
	}
	return more
}

func (r *rows) Scan(dest ...any) error { return r.read(func() error { return r.Rows.Scan(dest...) }) }

func (r *rows) Values() (values []any, err error) {
	err = r.read(func() (err error) {
		values, err = r.Rows.Values()
		return err
	})
	return values, err
}

func (r *rows) RawValues() (values [][]byte) {
	_ = r.read(func() error { // Err has any error.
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

// batch is the results of a batch that has a source.
type batch struct {
	pgx.BatchResults
	source source
	err    error // That of closing it.
}

func (b *batch) read(f func() error) error {
	if b.err != nil {
		return b.err
	}
	return b.source.Read(f)
}

func (b *batch) Exec() (tag pgconn.CommandTag, err error) {
	err = b.read(func() (err error) {
		tag, err = b.BatchResults.Exec()
		return err
	})
	return tag, err
}

func (b *batch) Query() (pgx.Rows, error) {
	r := &rows{source: b.source}
	r.close = func() error { return b.read(r.shut) }
	if err := b.read(func() error { return r.open(b.BatchResults.Query()) }); err != nil {
		return failedRows(err), err
	}
	return r, nil
}

func (b *batch) QueryRow() pgx.Row {
	r, _ := b.Query() // The rows have the error too.
	return row{r}
}

func (b *batch) Close() error {
	if b.err == nil {
		b.err = b.source.Close()
	}
	return b.err
}
