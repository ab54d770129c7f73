package postgres

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"reflect"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// watchedCopy is the source of a copy, with a record of what it gave. Run calls its
// function again after a temporary failure, and a source that can be read only
// once, such as a request's body, would then give just the rest of its rows. So a
// try's first copy into a table is compared with that of the try before.
type watchedCopy struct {
	pgx.CopyFromSource

	tries *sync.Map // It is nil if the copy is not to be compared.
	key   copyKey
	tx    string

	first    [sha256.Size]byte // The digest of its first row.
	count    int
	complete bool // The source has said that it has no more rows.
}

// copyKey finds the copy that an earlier try made into the same table.
type copyKey struct {
	db    *database
	table string
}

var errSourceUsedUp = errors.New("the transaction is being tried again, and the source of CopyFrom does not give the rows " +
	"that it gave before: read them into a slice before Run, and call pgx.CopyFromRows inside it")

func watchCopy(ctx context.Context, to sender, table pgx.Identifier, from pgx.CopyFromSource) *watchedCopy {
	w := &watchedCopy{CopyFromSource: from}
	part := ambient.From(ctx)
	branch, inside := to.(branched)
	if part != nil && inside {
		w.tries = part.AcrossTries()
		w.key = copyKey{branch.t.db, table.Sanitize()}
		w.tx = part.Tx()
	}
	return w
}

func (w *watchedCopy) Next() bool {
	more := w.CopyFromSource.Next()
	if more {
		w.count++
	}
	w.complete = !more
	return more
}

func (w *watchedCopy) Values() ([]any, error) {
	values, err := w.CopyFromSource.Values()
	if w.count == 1 && w.tries != nil {
		digest := sha256.New()
		for _, value := range values {
			_ = json.NewEncoder(digest).Encode(value) // A value that has no JSON counts for nothing.
		}
		digest.Sum(w.first[:0])
	}
	return values, err
}

// finish returns the copy's error, or one of its own if rows may be missing.
func (w *watchedCopy) finish(err error) error {
	if w.tries == nil {
		return err
	}
	kept, _ := w.tries.Load(w.key)
	earlier, _ := kept.(*watchedCopy)
	switch {
	case earlier == nil, earlier.count == 0 && earlier.tx != w.tx:
	case earlier.tx == w.tx:
		return err
	case !w.repeats(earlier):
		return cmp.Or(err, errSourceUsedUp)
	}
	w.tries.Store(w.key, w)
	return err
}

// repeats reports whether the source has begun afresh since an earlier try.
func (w *watchedCopy) repeats(earlier *watchedCopy) bool {
	if isSlice(w.CopyFromSource) {
		return w.CopyFromSource != earlier.CopyFromSource
	}
	// The values may differ for good reason, if they hold a time or a new ID.
	asMany := earlier.complete && w.count == earlier.count
	return asMany || w.first == earlier.first && w.count >= earlier.count
}

// isSlice reports whether a source is one of pgx's that start at a slice's first row.
func isSlice(from pgx.CopyFromSource) bool {
	kind := reflect.TypeOf(from)
	return kind == reflect.TypeOf(pgx.CopyFromRows(nil)) || kind == reflect.TypeOf(pgx.CopyFromSlice(0, nil))
}
