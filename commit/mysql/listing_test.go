package mysql_test

import (
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// An operator pastes what the server lists into the commands.
func TestParseIDTakesEveryListing(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		r, b := open(t, db.DSN, setPayload), sqltest.Branch("listed=1")
		sqltest.Must(t, r.Recover(t.Context(), nil))
		sqltest.Must(t, r.Prepare(t.Context(), b))
		other := "XA RECOVER FORMAT='SQL'"
		if db.Server.Kind == sqltest.MySQL {
			other = "XA RECOVER CONVERT XID"
		}
		for _, query := range []string{"XA RECOVER", other} {
			rows, err := db.Server.Admin.QueryContext(t.Context(), query)
			sqltest.Must(t, err)
			var listed []string
			found := false
			for rows.Next() {
				var number int
				var data string
				sqltest.Must(t, rows.Scan(&number, &number, &number, &data))
				id, _ := commit.ParseID(data)
				listed, found = append(listed, data), found || id == b.Tx
			}
			sqltest.Must(t, rows.Err())
			if !found {
				t.Errorf("nothing that %s lists names %v: %q", query, b.Tx, listed)
			}
		}
		sqltest.Must(t, r.Abort(t.Context(), b))
	})
}
