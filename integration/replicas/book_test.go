package replicas

import (
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// book is a database of accounts, with an entry for each posting.
type book struct {
	*sqltest.Database
	resource string
}

// accounts is how many a book has. Each opens with nothing.
const accounts = 256

func newBook(t testing.TB, s *sqltest.Server) *book {
	t.Helper()
	rows := make([]string, accounts)
	for i := range rows {
		rows[i] = fmt.Sprintf("(%d, 0)", i)
	}
	return &book{resource: strings.ToLower(s.Kind.Name), Database: s.NewDatabase(t,
		"CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT NOT NULL)",
		"CREATE TABLE entries (transfer INT PRIMARY KEY, account INT NOT NULL, amount INT NOT NULL)",
		"INSERT INTO accounts VALUES "+strings.Join(rows, ", "),
	)}
}

// sharedServers returns one of each kind that is installed, and at least two.
func sharedServers(t testing.TB) (servers []*sqltest.Server) {
	t.Helper()
	for _, k := range installed(t) {
		servers = append(servers, sqltest.Shared(t, k))
	}
	return servers
}

func installed(t testing.TB) []*sqltest.Kind {
	t.Helper()
	kinds := []*sqltest.Kind{sqltest.Postgres, sqltest.MariaDB}
	sqltest.Need(t, kinds...)
	mysql := &optional{TB: t}
	sqltest.Need(mysql, sqltest.MySQL)
	if !mysql.missing {
		kinds = append(kinds, sqltest.MySQL)
	}
	return kinds
}

// optional lets a test go on without what it would skip for.
type optional struct {
	testing.TB
	missing bool
}

func (o *optional) Skipf(format string, args ...any) {
	o.missing = true
	o.Logf(format, args...)
}

// pairs returns a query's two columns, the second by the first.
func pairs(db *sql.DB, query string) (map[int]int, error) {
	rows, err := db.Query(query)
	if err != nil {
		return nil, err
	}
	all := make(map[int]int)
	for err == nil && rows.Next() {
		var key, value int
		err = rows.Scan(&key, &value)
		all[key] = value
	}
	return all, errors.Join(err, rows.Err(), rows.Close())
}

// unlocked returns nil if no transaction, prepared or not, has locked an account.
func (b *book) unlocked() error {
	if _, err := pairs(b.DB, "SELECT id, balance FROM accounts FOR UPDATE NOWAIT"); err != nil {
		return fmt.Errorf("locking the accounts of %s: %w", b.resource, err)
	}
	return nil
}

// prepared lists what the cluster's tellers have left prepared on a book's server.
func (c *cluster) prepared(b *book) []string {
	c.t.Helper()
	return slices.DeleteFunc(b.Server.Prepared(c.t, "nbac-"), func(name string) bool {
		return !slices.ContainsFunc(c.tellers, func(m *member) bool { return m.book == b && strings.Contains(name, m.log+"-") })
	})
}

// free returns nil if some books have no lock and no prepared branch.
func (c *cluster) free(books ...*book) error {
	c.t.Helper()
	for _, b := range books {
		if names := c.prepared(b); len(names) > 0 {
			return fmt.Errorf("%s has %d prepared branches, such as %s", b.resource, len(names), names[0])
		}
		if err := b.unlocked(); err != nil {
			return err
		}
	}
	return nil
}
