package mysql

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// Identify finds nothing that a server shares with its replicas, so only the
// database's name stands for the data.
func (db *database) Identify(ctx context.Context) (identity sqlbranch.Identity, err error) {
	var directory string
	err = db.finishing.QueryRowContext(ctx, "SELECT CONCAT_WS(' ', @@hostname, @@port, @@server_id, DATABASE()), CONCAT_WS(' ', 'database', DATABASE()), @@datadir, CURRENT_USER()").
		Scan(&identity.Released, &identity.Data, &directory, &identity.Login)
	identity.Server = identity.Released + " " + directory
	return identity, err
}

func (t *transaction) Mark() sqlbranch.Mark {
	number, _ := strconv.ParseUint(t.conn.id, 10, 64) // The server wrote it.
	return sqlbranch.Mark{Member: t.name.Member(), Number: number}
}

// Shows goes by the lock of a claim, which every login can see.
func (db *database) Shows(ctx context.Context, session sqlbranch.Mark) (bool, error) {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return false, err
	}
	defer c.release()
	var holder sql.Null[uint64]
	lock := c.memberLock(session.Member, strconv.FormatUint(session.Number, 10))
	err = c.QueryRowContext(ctx, "SELECT IS_USED_LOCK("+lock+")").Scan(&holder)
	return holder.Valid, err
}

// Blockers needs the PROCESS privilege, and on MySQL also the right to read performance_schema.
func (db *database) Blockers(ctx context.Context, session sqlbranch.Mark) ([]uint64, error) {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return nil, err
	}
	defer c.release()
	waits := "SELECT requesting_engine_transaction_id AS waiter, blocking_engine_transaction_id AS blocker FROM performance_schema.data_lock_waits"
	if c.mariaDB {
		waits = "SELECT requesting_trx_id AS waiter, blocking_trx_id AS blocker FROM information_schema.innodb_lock_waits"
	}
	ids, err := c.column(ctx, fmt.Sprintf(`SELECT b.trx_mysql_thread_id FROM (%s) waits
		JOIN information_schema.innodb_trx w ON w.trx_id = waits.waiter
		JOIN information_schema.innodb_trx b ON b.trx_id = waits.blocker
		WHERE w.trx_mysql_thread_id = %d`, waits, session.Number))
	var blockers []uint64
	for _, id := range ids {
		number, _ := strconv.ParseUint(id, 10, 64) // The server wrote it.
		blockers = append(blockers, number)
	}
	return blockers, err
}

func init() { ambient.RegisterDialect(kindOf) }

// kindOf names an error of the server's that may pass.
func kindOf(err error) ambient.Kind {
	switch number(err) {
	case 0:
		return ""
	case erLockDeadlock:
		return ambient.KindDeadlock
	case erLockWaitTimeout:
		return ambient.KindLockTimeout
	}
	// The error does not say which make of server it is from.
	if passing[number(err)] == 0 && !readOnly(err) {
		return ""
	}
	return ambient.KindDatabase
}
