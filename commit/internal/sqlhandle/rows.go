package sqlhandle

import (
	"bytes"
	"database/sql/driver"
	"io"
	"reflect"
)

// source stands between rows and their connection. It is a *sqlbranch.Hold or a
// *plainStatement.
type source interface {
	// Read runs a function that uses the rows, and judges its error.
	Read(func() error) error

	// Close closes the rows, and ends their statement.
	Close() error
}

// rows are those of a statement. A branch's connection can be taken back between
// any two calls, so there they hand out nothing that points into it.
type rows struct {
	source   source
	inBranch bool
	inner    driver.Rows
	names    []string
	columns  []column
}

// column is a copy of what the real driver says of one column.
type column struct {
	scanType                        reflect.Type
	typeName                        string
	length, precision, scale        int64
	nullable                        bool
	hasLength, hasScale, hasNullity bool
}

func (r *rows) describe() {
	r.names = r.inner.Columns()
	r.columns = make([]column, len(r.names))
	for i := range r.columns {
		c := &r.columns[i]
		c.scanType = reflect.TypeFor[any]()
		if from, ok := r.inner.(driver.RowsColumnTypeScanType); ok {
			c.scanType = from.ColumnTypeScanType(i)
		}
		if from, ok := r.inner.(driver.RowsColumnTypeDatabaseTypeName); ok {
			c.typeName = from.ColumnTypeDatabaseTypeName(i)
		}
		if from, ok := r.inner.(driver.RowsColumnTypeLength); ok {
			c.length, c.hasLength = from.ColumnTypeLength(i)
		}
		if from, ok := r.inner.(driver.RowsColumnTypePrecisionScale); ok {
			c.precision, c.scale, c.hasScale = from.ColumnTypePrecisionScale(i)
		}
		if from, ok := r.inner.(driver.RowsColumnTypeNullable); ok {
			c.nullable, c.hasNullity = from.ColumnTypeNullable(i)
		}
	}
}

func (r *rows) Columns() []string                       { return r.names }
func (r *rows) ColumnTypeScanType(i int) reflect.Type   { return r.columns[i].scanType }
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.columns[i].typeName }

func (r *rows) ColumnTypeLength(i int) (int64, bool) {
	return r.columns[i].length, r.columns[i].hasLength
}

func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	return r.columns[i].nullable, r.columns[i].hasNullity
}

func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	return r.columns[i].precision, r.columns[i].scale, r.columns[i].hasScale
}

// read passes io.EOF by the source, since the end is no failure.
func (r *rows) read(f func() error) error {
	var end error
	err := r.source.Read(func() error {
		err := f()
		if err == io.EOF { //nolint:errorlint // A wrapped one is a broken connection.
			end = err
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return end
}

func (r *rows) Next(values []driver.Value) error {
	return r.read(func() error {
		err := r.inner.Next(values)
		for i, v := range values {
			b, ok := v.([]byte)
			if ok && r.inBranch {
				values[i] = bytes.Clone(b)
			}
		}
		return err
	})
}

func (r *rows) HasNextResultSet() bool {
	more, ok := r.inner.(driver.RowsNextResultSet)
	if !ok {
		return false
	}
	has := false
	err := r.source.Read(func() error {
		has = more.HasNextResultSet()
		return nil
	})
	return has && err == nil
}

func (r *rows) NextResultSet() error {
	more, ok := r.inner.(driver.RowsNextResultSet)
	if !ok {
		return io.EOF
	}
	return r.read(func() error {
		err := more.NextResultSet()
		if err == nil {
			r.describe()
		}
		return err
	})
}

func (r *rows) Close() error { return r.source.Close() }
