package sqltest

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"strings"
	"testing"
)

// Database is a new database, with a user who has no rights beyond it.
type Database struct {
	*sql.DB
	Server *Server
	DSN    string
	User   string

	name string
}

// NewDatabase makes a database and runs statements in it.
func (s *Server) NewDatabase(t testing.TB, statements ...string) *Database {
	t.Helper()
	return s.NamedDatabase(t, unique("db"), statements...)
}

// NamedDatabase is NewDatabase with a chosen name.
func (s *Server) NamedDatabase(t testing.TB, name string, statements ...string) *Database {
	t.Helper()
	d := &Database{Server: s, User: unique("user"), name: name}
	Exec(t, s.Admin, s.Kind.create(d.User, s.password, name)...)
	d = d.On(t, s)
	Exec(t, d.DB, statements...)
	return d
}

// On returns the database as a copy of its server has it.
func (d *Database) On(t testing.TB, s *Server) *Database {
	t.Helper()
	there := &Database{Server: s, User: d.User, name: d.name}
	there.DSN = there.dsnAt(s.Addr)
	var err error
	there.DB, err = s.open(there.DSN)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = there.Close() })
	return there
}

func unique(prefix string) string { return prefix + strings.ToLower(rand.Text()[:10]) }

func (d *Database) dsnAt(addr string) string {
	return d.Server.Kind.dsn(addr, d.User, d.Server.password, d.name)
}

// Exec runs statements that have to succeed.
func Exec(t testing.TB, db *sql.DB, statements ...string) {
	t.Helper()
	for _, s := range statements {
		if _, err := db.Exec(s); err != nil {
			t.Fatalf("%s: %v", s, err)
		}
	}
}

// Int returns the one number that a query yields.
func Int(t testing.TB, db *sql.DB, query string) (n int) {
	t.Helper()
	if err := db.QueryRow(query).Scan(&n); err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	return n
}

// Prepared returns all that pg_prepared_xacts or XA RECOVER lists, if it holds a text.
func (s *Server) Prepared(t testing.TB, text string) (names []string) {
	t.Helper()
	rows, err := s.Admin.Query(s.Kind.listing)
	if err != nil {
		t.Fatal(err)
	}
	defer rows.Close() //nolint:errcheck // Err reports it
	columns, err := rows.Columns()
	var name string
	row := make([]any, len(columns))
	for i := range row {
		row[i] = &name
	}
	for err == nil && rows.Next() {
		err = rows.Scan(row...)
		if strings.Contains(name, text) {
			names = append(names, name)
		}
	}
	if err != nil || rows.Err() != nil {
		t.Fatal(err, rows.Err())
	}
	return names
}

// Lists returns a check, for proctest.Eventually, that the server lists so many
// prepared transactions whose names hold a text.
func (s *Server) Lists(t testing.TB, count int, text string) func() error {
	return func() error {
		names := s.Prepared(t, text)
		if len(names) != count {
			return fmt.Errorf("%s lists %q, want %d prepared transactions", s.Kind.Name, names, count)
		}
		return nil
	}
}
