package sqlhandle

import (
	"cmp"
	"database/sql/driver"
)

// forUser returns rows that scan their own columns if the driver's do. That is how
// pgx fills slices and its own types.
func (r *rows) forUser() driver.Rows {
	scanner, scans := r.inner.(driver.RowsColumnScanner)
	if !scans {
		return r
	}
	return scanningRows{r, scanner}
}

// scanningRows passes on the real driver's own way of scanning columns.
type scanningRows struct {
	*rows
	scanner driver.RowsColumnScanner
}

func (r scanningRows) NextRow() error { return r.read(r.scanner.NextRow) }

// ScanColumn keeps its error from the source, since a value that does not fit its
// destination is no failure of the statement.
func (r scanningRows) ScanColumn(ctx driver.ScanContext, index int, dest any) error {
	var unfit error
	err := r.source.Read(func() error {
		unfit = r.scanner.ScanColumn(ctx, index, dest)
		return nil
	})
	return cmp.Or(err, unfit)
}
