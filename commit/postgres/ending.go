package postgres

import (
	"context"
	"fmt"
	"io"
	"net"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// endWatch finds out from the server whether a statement has ended the
// transaction, in case its text did not show that.
//
// The server's status is not enough, since COMMIT AND CHAIN and "COMMIT; BEGIN"
// leave a transaction open. A command tag shows the first. But pgx returns only
// the last tag of a text, so the second is found by the mark in application_name,
// which ends with the transaction, and whose every change the server reports.
type endWatch struct {
	ownName   string // The session's application_name, without the mark.
	marked    bool   // The server has reported the mark, as a pooler might not.
	renamed   bool   // A statement may have replaced the mark.
	committed bool   // A command tag has said so.
	guards    int    // How many have been declared: see guard.
	guarded   bool   // The latest of them is sure to be there.
}

// begun is called once BEGIN has been answered.
func (w *endWatch) begun(c connection) { w.marked = c.applicationName() != w.ownName }

// note is told of each statement before it is sent.
func (w *endWatch) note(s *sqltext.Statement) {
	if s.Savepoint == sqltext.ReturnsToSavepoint {
		w.guarded = false
	}
	if s.Sets("application_name") {
		w.renamed = true
	}
}

// noteTag is told of a statement's answer. A ROLLBACK TO has the tag of a ROLLBACK,
// so that one proves nothing.
func (w *endWatch) noteTag(tag pgconn.CommandTag) {
	if tag.String() == "COMMIT" || tag.String() == "PREPARE TRANSACTION" {
		w.committed = true
	}
}

// ended reports whether a statement has ended the transaction.
func (t *transaction) ended() bool {
	w := &t.watch
	if t.tx == nil || t.conn.IsClosed() {
		return w.committed
	}
	status := t.conn.PgConn().TxStatus()
	// A failed transaction loses its mark too, but can commit nothing.
	markGone := status == 'T' && w.marked && !w.renamed && t.conn.applicationName() == w.ownName
	return w.committed || status == 'I' || markGone
}

// A guard makes the server refuse a COMMIT that the library does not see. It is a
// cursor that would outlive the transaction, so the server has to run its query
// before it commits. That query fails, and the transaction is rolled back.
const (
	declareGuard = "DECLARE nbac_guard_%d CURSOR WITH HOLD FOR SELECT " +
		"concat('a statement in a transaction must not end it, even on the connection of the driver')::int"
	dropGuards = "CLOSE ALL"
)

// guard is called before statements whose text is not known.
func (t *transaction) guard(ctx context.Context) error {
	t.reads.other = true
	if err := t.begin(ctx); err != nil {
		return err
	}
	conn := t.conn.PgConn()
	if t.watch.guarded || conn.IsBusy() || conn.TxStatus() != 'T' {
		return nil
	}
	t.watch.guards++
	t.watch.guarded = true
	return t.Exec(ctx, fmt.Sprintf(declareGuard, t.watch.guards))
}

// expose readies the connection for a user who asks for pgx's own. Closing its
// socket is the one way to stop that user that is safe from another goroutine.
func (t *transaction) expose(ctx context.Context) (interrupt func(), err error) {
	if err := t.guard(ctx); err != nil {
		return nil, err
	}
	socket := t.conn.PgConn().Conn()
	return func() { _ = socket.Close() }, nil
}

// closedConn returns a connection whose every statement fails, for a method that
// must return one and has no way to return an error. The only way to have pgx
// make a connection is to let it log in, so this does that over a pipe.
func closedConn() *pgx.Conn {
	client, server := net.Pipe()
	go func() {
		backend := pgproto3.NewBackend(server, server)
		_, _ = backend.ReceiveStartupMessage() // A pipe fails only once it is closed.
		backend.Send(&pgproto3.AuthenticationOk{})
		backend.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
		_ = backend.Flush()
		_, _ = io.Copy(io.Discard, server)
	}()
	defer client.Close() //nolint:errcheck // It cannot fail.
	cfg, err := pgx.ParseConfig("host=127.0.0.1 user=closed password=closed sslmode=disable target_session_attrs=any")
	if err != nil {
		return nil // The environment has a PG variable that pgx refuses.
	}
	cfg.DialFunc = func(context.Context, string, string) (net.Conn, error) { return client, nil }
	conn, err := pgx.ConnectConfig(context.Background(), cfg)
	if err == nil {
		_ = conn.Close(context.Background()) // It is closed either way.
	}
	return conn
}

// closedTx returns a transaction whose every method fails.
func closedTx() pgx.Tx {
	var b pgx.Batch
	b.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&b, pgx.ErrTxClosed).Tx()
}
