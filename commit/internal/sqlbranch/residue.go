package sqlbranch

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// Client is one use of a connection of the SQL handle, from when database/sql
// takes it until it gives it back. That is a single statement, a sql.Tx or a
// sql.Conn. Each client believes that it has a session to itself, but all those
// of one transaction share the branch's.
type Client struct {
	// Statements counts those that it has been given outside a sql.Tx. More than
	// one show that it is a sql.Conn.
	Statements atomic.Int64

	// HasSettings is true while it relies on settings that it has made in a branch.
	HasSettings atomic.Bool

	// Done is true once it has given its connection back.
	Done atomic.Bool
}

// Residue is what a branch may have left in its session, beyond the end of its
// transaction. Code that cleans up after itself on a plain pool cannot be relied
// on here: a doom refuses its cleanup, or the branch has ended by then. So a
// connection with any residue is closed, and never goes to another client.
//
// It is guarded by the session's turn.
type Residue struct {
	// changed is true once the session is known or feared to have been changed.
	changed bool

	// settings names those that were changed, for a session that outlives its
	// connection, as one behind a pooler does.
	settings []string

	// callers have called routines, which can change a session unseen. Only the
	// user of a sql.Conn can have meant to, so only those count.
	callers []*Client

	// setter is the last client that has changed a setting.
	setter *Client
}

// Note takes in a statement that is about to run.
func (r *Residue) Note(s *sqltext.Statement) {
	for _, change := range s.Changes {
		if change.Kind == sqltext.Transaction {
			continue
		}
		r.changed = true
		if change.Kind == sqltext.Setting && !slices.Contains(r.settings, change.Name) {
			r.settings = append(r.settings, change.Name)
		}
	}
}

// Any reports whether the session may differ from what the pool gave.
func (r *Residue) Any() bool {
	r.forgetDoneCallers()
	return r.changed || len(r.callers) > 0
}

// Settings returns the names of the settings that are known to have changed.
func (r *Residue) Settings() []string { return r.settings }

func (r *Residue) forgetDoneCallers() {
	r.callers = slices.DeleteFunc(r.callers, func(c *Client) bool {
		done := c.Done.Load()
		if done && c.Statements.Load() > 1 {
			r.changed = true
		}
		return done
	})
}

var errSharedSettings = errors.New("a sql.Conn has changed a setting of the transaction's one session in this database, " +
	"and a statement from elsewhere would run under it: use only that sql.Conn until it is closed")

// admit refuses a statement that would run under another client's settings. The
// client is nil for a statement that has not come through database/sql.
func (r *Residue) admit(client *Client, s *sqltext.Statement, inScope bool) error {
	if r.setter != nil && r.setter != client && r.setter.HasSettings.Load() {
		return errSharedSettings
	}
	if client == nil {
		return nil
	}
	if s.Touches(sqltext.Setting) {
		r.setter = client
	}
	if s.Effect == sqltext.MayWrite && !inScope && !slices.Contains(r.callers, client) {
		r.forgetDoneCallers()
		r.callers = append(r.callers, client)
	}
	return nil
}
