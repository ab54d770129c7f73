package services_test

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"reflect"
	"testing"

	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// driverTypes returns the types of a pool's driver, connections, statements and rows.
func driverTypes(t *testing.T, db *sql.DB) (types []reflect.Type) {
	conn, err := db.Conn(t.Context())
	sqltest.Must(t, err)
	err = conn.Raw(func(raw any) error {
		statement, err := raw.(driver.ConnPrepareContext).PrepareContext(t.Context(), "SELECT 1")
		sqltest.Must(t, err)
		rows, err := statement.(driver.StmtQueryContext).QueryContext(t.Context(), nil)
		sqltest.Must(t, err)
		types = []reflect.Type{reflect.TypeOf(db.Driver()), reflect.TypeOf(raw), reflect.TypeOf(statement), reflect.TypeOf(rows)}
		return errors.Join(rows.Close(), statement.Close())
	})
	sqltest.Must(t, errors.Join(err, conn.Close()))
	return types
}

// Optional interfaces are found by their methods, so a method that is missing is a feature that is.
func TestTheHandleHasEveryMethodOfTheRealDriver(t *testing.T) {
	sqltest.Each(t, sqltest.Kinds, func(t *testing.T, k *sqltest.Kind) {
		b := newBench(t, k, false)
		ours := driverTypes(t, b.library.db)
		for i, theirs := range driverTypes(t, b.plain.db) {
			for m := range theirs.NumMethod() {
				name := theirs.Method(m).Name
				_, has := ours[i].MethodByName(name)
				if !has {
					t.Errorf("%v has no %s, and %v has", ours[i], name, theirs)
				}
			}
		}
	})
}
