package postgres

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// The SQLSTATEs that are acted on, from Appendix A of PostgreSQL's manual.
const (
	classConnection       = "08"
	classResources        = "53" // among them, max_prepared_transactions is reached
	classOperator         = "57" // shutdowns, cancellations and timeouts
	serializationFailure  = "40001"
	deadlockDetected      = "40P01"
	insufficientPrivilege = "42501"
	undefinedObject       = "42704"
	lockNotAvailable      = "55P03"
)

type database struct {
	work, finishing *pgxpool.Pool
	ownsWork        bool
}

// gid returns a quoted identifier of at most 76 bytes, where 199 are allowed.
func gid(n sqlbranch.Name) string {
	if n.Session == "" {
		return "'" + n.Key + "'"
	}
	return "'" + n.Key + "." + n.Session + "'"
}

func (db *database) Check(ctx context.Context) error {
	var limit int
	err := db.finishing.QueryRow(ctx, "SELECT current_setting('max_prepared_transactions')::int").Scan(&limit)
	if err == nil && limit == 0 {
		return errors.New("the server's max_prepared_transactions is 0: set it to max_connections or more, and restart the server")
	}
	return err
}

func (db *database) Begin(ctx context.Context, name sqlbranch.Name) (sqlbranch.Transaction[pgx.Tx], error) {
	// After a restart of the server every idle connection is dead, and BEGIN
	// is the first to find out. Nothing has been done yet, so take the next.
	for spare := db.work.Stat().MaxConns(); ; spare-- {
		conn, err := db.work.Acquire(ctx)
		if err != nil {
			return nil, err
		}
		tx, err := conn.BeginTx(ctx, pgx.TxOptions{CommitQuery: "PREPARE TRANSACTION " + gid(name)})
		if err == nil {
			return &transaction{conn, tx}, nil
		}
		dead := conn.Conn().IsClosed()
		conn.Release()
		if !dead || spare == 0 {
			return nil, err
		}
	}
}

func (db *database) Finish(ctx context.Context, name sqlbranch.Name, outcome commit.Outcome) error {
	statement := "ROLLBACK PREPARED " + gid(name)
	if outcome == commit.Committed {
		statement = "COMMIT PREPARED " + gid(name)
	}
	_, err := db.finishing.Exec(ctx, statement)
	if sqlState(err) == insufficientPrivilege {
		if cause := db.execAsOwner(ctx, name, statement); cause != nil {
			return fmt.Errorf("%w, and as its owner: %w", err, cause)
		}
		return nil
	}
	if sqlState(err) == undefinedObject {
		return fmt.Errorf("%w: %w", sqlbranch.ErrUnknown, err)
	}
	return err
}

// execAsOwner finishes a transaction that was prepared under SET ROLE, which
// only that role may do.
func (db *database) execAsOwner(ctx context.Context, name sqlbranch.Name, statement string) error {
	conn, err := db.finishing.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	defer conn.Conn().Close(ctx) //nolint:errcheck // the role must not go back to the pool
	_, err = conn.Exec(ctx, "SELECT set_config('role', owner, false) FROM pg_prepared_xacts WHERE gid = "+gid(name))
	if err == nil {
		_, err = conn.Exec(ctx, statement)
	}
	return err
}

func (db *database) List(ctx context.Context) ([]sqlbranch.Name, error) {
	var standby bool
	var gids []string
	err := db.finishing.QueryRow(ctx, `SELECT pg_is_in_recovery(),
		ARRAY(SELECT gid FROM pg_prepared_xacts WHERE database = current_database())`).Scan(&standby, &gids)
	if err != nil {
		return nil, err
	}
	if standby {
		return nil, errors.New("the server is a standby")
	}
	var names []sqlbranch.Name
	for _, text := range gids {
		var n sqlbranch.Name
		if n.Key, n.Session, _ = strings.Cut(text, "."); n.Valid() && gid(n) == "'"+text+"'" {
			names = append(names, n)
		}
	}
	return names, nil
}

func (db *database) Temporary(err error) bool {
	code := sqlState(err)
	if code == "" {
		var network net.Error
		return errors.As(err, &network) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, pgconn.ErrConnClosed)
	}
	switch code[:min(2, len(code))] {
	case classConnection, classResources, classOperator:
		return true
	}
	return code == serializationFailure || code == deadlockDetected || code == lockNotAvailable
}

func sqlState(err error) string {
	var server *pgconn.PgError
	if errors.As(err, &server) {
		return server.Code
	}
	return ""
}

func (db *database) Close() error {
	if db.finishing != nil {
		db.finishing.Close()
	}
	if db.ownsWork {
		db.work.Close()
	}
	return nil
}
