//go:build !go1.27

package sqlhandle

import "database/sql/driver"

// forUser has nothing to add before Go 1.27.
func (r *rows) forUser() driver.Rows { return r }
