package mysql

import (
	"database/sql/driver"
	"errors"
	"io"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// The server errors that are acted on, by their names in the manuals.
const (
	erCantLock                = 1015
	erOpenAsReadonly          = 1036
	erNoSuchThread            = 1094
	erKillDenied              = 1095
	erNotCompleteRollback     = 1196
	erLockWaitTimeout         = 1205
	erLockDeadlock            = 1213
	erOptionPreventsStatement = 1290
	erXAERNota                = 1397
	erXAERRMFail              = 1399
	erXAERRMErr               = 1401
	erXARBRollback            = 1402
	erXARBTimeout             = 1613
	erXARBDeadlock            = 1614
	erReadOnlyTransaction     = 1792
	erReadOnlyMode            = 1836
	erInnoDBReadOnly          = 1874
)

// makes is a set of the two servers, which use some numbers differently.
type makes uint8

const (
	onMySQL makes = 1 << iota
	onMariaDB
	onBoth = onMySQL | onMariaDB
)

// passing holds the errors that a later try can get past, but for those of readOnly.
var passing = map[uint16]makes{
	// Conflicts.
	1020: onBoth,    // ER_CHECKREAD
	1205: onBoth,    // ER_LOCK_WAIT_TIMEOUT
	1213: onBoth,    // ER_LOCK_DEADLOCK
	1402: onBoth,    // ER_XA_RBROLLBACK
	1412: onBoth,    // ER_TABLE_DEF_CHANGED
	1613: onBoth,    // ER_XA_RBTIMEOUT
	1614: onBoth,    // ER_XA_RBDEADLOCK
	1615: onBoth,    // ER_NEED_REPREPARE
	1689: onBoth,    // ER_LOCK_ABORTED
	3058: onBoth,    // ER_USER_LOCK_DEADLOCK
	3101: onMySQL,   // ER_TRANSACTION_ROLLBACK_DURING_COMMIT
	3132: onMySQL,   // ER_LOCKING_SERVICE_DEADLOCK
	3133: onMySQL,   // ER_LOCKING_SERVICE_TIMEOUT
	3197: onMySQL,   // ER_XA_RETRY
	3572: onMySQL,   // ER_LOCK_NOWAIT
	4060: onMariaDB, // ER_ROLLBACK_ONLY

	// A server that is short of something.
	1021: onBoth,  // ER_DISK_FULL
	1037: onBoth,  // ER_OUTOFMEMORY
	1040: onBoth,  // ER_CON_COUNT_ERROR
	1041: onBoth,  // ER_OUT_OF_RESOURCES
	1114: onBoth,  // ER_RECORD_FILE_FULL
	1135: onBoth,  // ER_CANT_CREATE_THREAD
	1203: onBoth,  // ER_TOO_MANY_USER_CONNECTIONS
	1206: onBoth,  // ER_LOCK_TABLE_FULL
	1226: onBoth,  // ER_USER_LIMIT_REACHED
	1461: onBoth,  // ER_MAX_PREPARED_STMT_COUNT_REACHED
	1637: onBoth,  // ER_TOO_MANY_CONCURRENT_TRXS
	3015: onBoth,  // ER_ENGINE_OUT_OF_MEMORY
	3950: onMySQL, // ER_DA_OOM
	4081: onMySQL, // ER_DA_GLOBAL_CONN_LIMIT

	// Interruptions.
	1053: onBoth,    // ER_SERVER_SHUTDOWN
	1152: onBoth,    // ER_ABORTING_CONNECTION
	1158: onBoth,    // ER_NET_READ_ERROR
	1159: onBoth,    // ER_NET_READ_INTERRUPTED
	1160: onBoth,    // ER_NET_ERROR_ON_WRITE
	1161: onBoth,    // ER_NET_WRITE_INTERRUPTED
	1184: onBoth,    // ER_NEW_ABORTING_CONNECTION
	1317: onBoth,    // ER_QUERY_INTERRUPTED
	1927: onMariaDB, // ER_CONNECTION_KILLED
	1969: onMariaDB, // ER_STATEMENT_TIMEOUT
	3024: onMySQL,   // ER_QUERY_TIMEOUT
	3169: onMySQL,   // ER_SESSION_WAS_KILLED
	4031: onMySQL,   // ER_CLIENT_INTERACTION_TIMEOUT

	// A cluster that is changing its primary.
	1047: onBoth,  // ER_UNKNOWN_COM_ERROR, from a Galera node that is not ready
	3032: onMySQL, // ER_SERVER_OFFLINE_MODE
	3100: onMySQL, // ER_RUN_HOOK_ERROR
	3781: onMySQL, // ER_GR_HOLD_WAIT_TIMEOUT
	3782: onMySQL, // ER_GR_HOLD_KILLED
	4094: onMySQL, // ER_OPERATION_NOT_ALLOWED_WHILE_PRIMARY_CHANGE_IS_RUNNING
}

func (db *database) Temporary(err error) bool {
	var server *gomysql.MySQLError
	switch {
	case readOnly(err):
		return true
	case !errors.As(err, &server):
		return sqlbranch.Outage(err) || errors.Is(err, gomysql.ErrInvalidConn) || errors.Is(err, driver.ErrBadConn) ||
			errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	case server.Number == erXAERRMFail: // This follows a conflict whose error was ignored.
		return strings.Contains(server.Message, "ROLLBACK ONLY")
	case db.connector.mariaDB.Load():
		return passing[server.Number]&onMariaDB != 0
	}
	return passing[server.Number]&onMySQL != 0
}

var errReadOnly = errors.New("the server takes no writes, as a replica does not")

// readOnly reports whether an error comes of a server that takes no writes.
func readOnly(err error) bool {
	switch number(err) {
	case erOpenAsReadonly, erReadOnlyTransaction, erReadOnlyMode, erInnoDBReadOnly:
		return true
	case erOptionPreventsStatement, erCantLock:
		text := strings.ToLower(err.Error())
		return strings.Contains(text, "read-only") || strings.Contains(text, "read_only") || strings.Contains(text, "read only")
	}
	return errors.Is(err, errReadOnly)
}

// provesRollback reports whether a commit's error shows that it did not take effect.
func provesRollback(err error) bool {
	switch number(err) {
	case erLockWaitTimeout, erLockDeadlock, erXARBRollback, erXARBTimeout, erXARBDeadlock:
		return true
	}
	return readOnly(err)
}

func number(err error) uint16 {
	if server, ok := errors.AsType[*gomysql.MySQLError](err); ok {
		return server.Number
	}
	return 0
}
