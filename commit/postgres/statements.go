package postgres

import (
	"context"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// sender is what pgx's pools, connections and transactions have in common.
type sender interface {
	Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, query string, args ...any) (pgx.Rows, error)
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (int64, error)
}

// send sends some statements. If it leaves their results open, it returns how to close them.
type send func(ctx context.Context, to sender) (closeResults func() error, err error)

// source stands between open results and their connection.
type source interface {
	// Read runs a function that uses the results, and judges its error.
	Read(func() error) error

	// Close closes the results, and ends their statements.
	Close() error
}

// route finds the place for some statements, and calls send there. It may change
// their text first. The source is nil if pgx's own results can go to the user.
type route func(ctx context.Context, send send, statements ...*sqltext.Statement) (source, error)

// read reads a statement with its arguments.
func read(query string, args []any) *sqltext.Statement {
	s := sqltext.Read(sqltext.Postgres, query, func(placeholder string) any { return argument(args, placeholder) })
	if slices.ContainsFunc(args, rewrites) {
		s.Obscure()
	}
	return s
}

// argument returns the value for a placeholder such as "$1" or "@name", or nil.
func argument(args []any, placeholder string) any {
	for i, arg := range args {
		switch arg := arg.(type) {
		case pgx.NamedArgs:
			return arg[placeholder[1:]]
		case pgx.StrictNamedArgs:
			return arg[placeholder[1:]]
		case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
			continue // Such options come before the arguments.
		}
		number, err := strconv.Atoi(placeholder[1:])
		if err != nil || number < 1 || number > len(args)-i {
			return nil
		}
		return args[i+number-1]
	}
	return nil
}

// rewrites reports whether an argument could have pgx send some other statement.
func rewrites(arg any) bool {
	switch arg.(type) {
	case pgx.NamedArgs, pgx.StrictNamedArgs:
		return false
	case pgx.QueryRewriter:
		return true
	}
	return false
}

func (r route) exec(ctx context.Context, query string, args []any) (tag pgconn.CommandTag, err error) {
	s := read(query, args)
	_, err = r(ctx, func(ctx context.Context, to sender) (_ func() error, err error) {
		tag, err = to.Exec(ctx, s.Text, args...)
		return nil, err
	}, s)
	return tag, err
}

func (r route) query(ctx context.Context, query string, args []any) (pgx.Rows, error) {
	s := read(query, args)
	result := new(rows)
	source, err := r(ctx, func(ctx context.Context, to sender) (func() error, error) {
		return result.shut, result.open(to.Query(ctx, s.Text, args...))
	}, s)
	if err != nil {
		return failedRows(err), err
	}
	if source == nil {
		return result.Rows, nil
	}
	result.source = source
	result.close = source.Close
	return result, nil
}

func (r route) queryRow(ctx context.Context, query string, args []any) pgx.Row {
	result, _ := r.query(ctx, query, args) // The rows have the error too.
	return row{result}
}

func (r route) copyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (count int64, err error) {
	_, err = r(ctx, func(ctx context.Context, to sender) (_ func() error, err error) {
		watched := watchCopy(ctx, to, table, from)
		count, err = to.CopyFrom(ctx, table, columns, watched)
		return nil, watched.finish(err)
	}, &sqltext.Statement{Effect: sqltext.Writes})
	return count, err
}

func (r route) sendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	statements := make([]*sqltext.Statement, len(b.QueuedQueries))
	for i, q := range b.QueuedQueries {
		statements[i] = read(q.SQL, q.Arguments)
	}
	if beginsTx(b) {
		// Its results hand out a transaction, whose statements nothing here would see.
		statements = append(statements, &sqltext.Statement{Effect: sqltext.Writes, Ends: true})
	}
	var results pgx.BatchResults
	source, err := r(ctx, func(ctx context.Context, to sender) (func() error, error) {
		results = to.SendBatch(ctx, withTexts(b, statements))
		return results.Close, nil
	}, statements...)
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	if source == nil {
		return results
	}
	return &batch{BatchResults: results, source: source}
}

// beginsTx reports whether a batch's BeginTx has been called, in the one way that pgx allows.
func beginsTx(b *pgx.Batch) bool { return pgx.FailedBatchResults(b, pgx.ErrTxClosed).Tx() != nil }

// withTexts returns a batch with the texts of some statements. It leaves the
// user's own as it is.
func withTexts(b *pgx.Batch, statements []*sqltext.Statement) *pgx.Batch {
	changed := b
	for i, q := range b.QueuedQueries {
		if q.SQL == statements[i].Text {
			continue
		}
		if changed == b {
			changed = &pgx.Batch{QueuedQueries: slices.Clone(b.QueuedQueries)}
		}
		changed.QueuedQueries[i] = &pgx.QueuedQuery{SQL: statements[i].Text, Arguments: q.Arguments, Fn: q.Fn}
	}
	return changed
}
