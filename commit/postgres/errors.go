package postgres

import (
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// The SQLSTATEs that are acted on, from Appendix A of PostgreSQL's manual.
const (
	protocolViolation     = "08P01"
	featureNotSupported   = "0A000"
	readOnlyTransaction   = "25006"
	insufficientPrivilege = "42501"
	undefinedObject       = "42704"
	queryCanceled         = "57014"
)

// passing says whether a later try can get past a SQLSTATE, or else its class.
var passing = map[string]bool{
	"08":    true,  // connection_exception
	"25006": true,  // read_only_sql_transaction, as after a switchover
	"25P03": true,  // idle_in_transaction_session_timeout
	"25P04": true,  // transaction_timeout
	"40":    true,  // transaction_rollback: deadlocks and serialization failures
	"40002": false, // transaction_integrity_constraint_violation
	"53":    true,  // insufficient_resources, max_prepared_transactions among them
	"55006": true,  // object_in_use
	"55P03": true,  // lock_not_available
	"57":    true,  // operator_intervention: shutdowns, cancellations and timeouts
	"57P04": false, // database_dropped
	"58000": true,  // system_error
	"58030": true,  // io_error
	"72000": true,  // snapshot_too_old
	"HV00N": true,  // fdw_unable_to_establish_connection
}

// refusals are PgBouncer's words for a login that will never work. It gives
// these the same SQLSTATE as a full pool or a server that is down.
var refusals = []string{
	"authentication failed", "no such database", "no such user", "does not exist", "unsupported startup parameter",
	"SSL required", "login rejected", "not allowed", "no username",
}

var errStandby = errors.New("the server is a standby")

func (db *database) Temporary(err error) bool {
	var server *pgconn.PgError
	if !errors.As(err, &server) {
		return sqlbranch.Outage(err) || slices.ContainsFunc([]error{
			io.ErrUnexpectedEOF, pgconn.ErrConnClosed, pgconn.ErrReadOnlyConnection, pgconn.ErrStandbyConnection, errStandby, errUnprepared,
		}, func(kind error) bool { return errors.Is(err, kind) })
	}
	switch server.Code {
	case protocolViolation:
		fromPooler := server.Routine == ""
		return fromPooler && !slices.ContainsFunc(refusals, func(words string) bool { return strings.Contains(server.Message, words) })
	case queryCanceled:
		return server.Routine != "CopyGetData" // There the client has given up a copy, for a bad row.
	case featureNotSupported:
		return server.Routine == "RevalidateCachedQuery" // A table has changed, and pgx now drops its plan.
	}
	if passes, listed := passing[server.Code]; listed {
		return passes
	}
	return passing[server.Code[:min(2, len(server.Code))]]
}

func sqlState(err error) string {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}
