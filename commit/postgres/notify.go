package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// putOffNotifications rewrites a statement so that it adds its notifications to
// a setting in place of sending them, since PostgreSQL cannot prepare a transaction
// that has sent one. The server still works out their arguments, and a rollback to
// a savepoint undoes the setting as it would them. The call of pg_sleep takes no
// time, and gives the expression the type that pg_notify has.
func putOffNotifications(s *sqltext.Statement) bool {
	return s.ReplaceNotify(
		"pg_sleep(0 * length(set_config('nbac.notifications', concat(current_setting('nbac.notifications', true), to_json(ARRAY[",
		"]::text[])), true)))")
}

// notifications are those that a transaction has put off until it commits.
type notifications struct{ channels, payloads []string }

const (
	// These are the limits of a server that is built as usual.
	maxChannel = 63
	maxPayload = 7999

	maxNotifications = 4 << 20 // It is in bytes, for one branch.
)

// collect takes them from the server, and refuses any that it would not send.
func (n *notifications) collect(ctx context.Context, tx pgx.Tx) error {
	var list string
	err := tx.QueryRow(ctx, "SELECT left(concat(current_setting('nbac.notifications', true)), $1)", unnamed, maxNotifications+1).Scan(&list)
	if err != nil {
		return err
	}
	if len(list) > maxNotifications {
		return fmt.Errorf("the transaction's notifications pass the limit of %d bytes", maxNotifications)
	}
	decoder := json.NewDecoder(strings.NewReader(list))
	for decoder.More() {
		var pair []string
		err := decoder.Decode(&pair)
		if err != nil || len(pair) != 2 {
			return errors.New("pg_notify takes a channel and a payload")
		}
		channel := pair[0]
		payload := pair[1]
		if channel == "" || len(channel) > maxChannel {
			return fmt.Errorf("a notification's channel name must have from 1 to %d bytes, and %.80q does not", maxChannel, channel)
		}
		if len(payload) > maxPayload {
			return fmt.Errorf("a notification's payload is too long: it has %d bytes, and %d are allowed", len(payload), maxPayload)
		}
		n.channels = append(n.channels, channel)
		n.payloads = append(n.payloads, payload)
	}
	return nil
}

const notifyAll = "SELECT pg_notify(channel, payload) FROM unnest($1::text[], $2::text[]) AS put_off (channel, payload)"

// send is not tried again, since the first try may have been delivered.
func (n *notifications) send(ctx context.Context, db *database) {
	_, err := db.finishing.Exec(ctx, notifyAll, unnamed, n.channels, n.payloads)
	if err != nil {
		db.log.Warn("the notifications of a committed transaction may not have been sent", "count", len(n.channels), "error", err)
	}
}

// explainNotify adds advice to PREPARE's refusal of a notification.
func explainNotify(err error) error {
	var server *pgconn.PgError
	if !errors.As(err, &server) || server.Routine != "AtPrepare_Notify" {
		return err
	}
	return fmt.Errorf("%w: a NOTIFY in a trigger or a function cannot be put off until the commit, so send it as a statement "+
		"of its own or from commit.AfterCommit, and LISTEN outside the transaction", err)
}
