package sqlhandle

import (
	"context"
	"errors"
	"slices"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// ErrMixed refuses a statement whose context and whose transaction disagree.
var ErrMixed = errors.New("a statement with the context of a transaction was given to a Tx that was begun outside it")

// noStatement stands for a request that needs a session and runs nothing.
var noStatement = new(sqltext.Statement)

func placeOf(part *ambient.Part) place {
	if part == nil {
		return outside
	}
	return place(part.Tx())
}

// route says where a statement runs: on a hold, or if that is nil on c.plain.
func (c *Conn) route(ctx context.Context, s *sqltext.Statement) (*sqlbranch.Hold, error) {
	c.endExposure()
	if c.scope != nil {
		return c.scope, c.check(s, c.lastPart)
	}
	part := ambient.From(ctx)
	if c.plainTx {
		if part != nil {
			return nil, commit.Doom(ctx, ErrMixed)
		}
		return nil, c.check(s, nil)
	}
	if s != noStatement {
		c.client.Statements.Add(1)
	}
	if part != nil {
		c.lastPart = part
	}
	if s.OnlySession {
		part = c.partForSessionChange(s, part)
	}
	if err := c.check(s, part); err != nil {
		return nil, err
	}
	if part == nil {
		return nil, c.borrow(ctx)
	}

	c.returnIfUnchanged()
	ctx = ambient.With(ctx, part)
	if s.OnlySession && c.ledger.holder(s) == placeOf(part) {
		ctx = sqlbranch.ForCleanup(ctx)
	}
	h, err := c.backend.Take(ctx)
	if err != nil {
		return nil, err
	}
	h.Client = c.client
	return h, nil
}

// partForSessionChange sends cleanup to the session that needs it, whatever its
// context says: a deferred RESET or unlock often has context.Background.
func (c *Conn) partForSessionChange(s *sqltext.Statement, asked *ambient.Part) *ambient.Part {
	holder := c.ledger.holder(s)
	switch {
	case holder == nowhere || holder == placeOf(asked):
		return asked
	case holder == outside:
		undoes := !slices.ContainsFunc(s.Changes, func(c sqltext.Change) bool { return !c.Undo })
		if undoes || s.Touches(sqltext.Lock) {
			return nil
		}
		c.spoiled = true // The ledger is about to lose sight of that state.
	case asked == nil && holder == placeOf(c.lastPart) && !c.lastPart.Over():
		return c.lastPart
	}
	return asked
}

// check refuses a statement that would miss something of its session. That dooms
// the transaction on either side of the edge.
func (c *Conn) check(s *sqltext.Statement, part *ambient.Part) error {
	err := c.ledger.check(s, placeOf(part))
	if err != nil && c.lastPart != nil {
		c.lastPart.Doom(ambient.Permanent(err))
	}
	return err
}

// record notes a statement that has been sent on a hold, or on c.plain.
func (c *Conn) record(s *sqltext.Statement, h *sqlbranch.Hold, err error) {
	at := outside
	if h != nil {
		at = placeOf(c.lastPart)
	}
	c.ledger.record(s, at, err == nil && c.scope == nil && !c.plainTx)
	if h != nil {
		c.client.HasSettings.Store(c.ledger.holdsSettings(at))
	}
}

func (c *Conn) borrow(ctx context.Context) (err error) {
	if c.plain == nil {
		c.plain, err = c.backend.Borrow(ctx)
	}
	return err
}

// returnIfUnchanged gives back a borrowed connection that nothing depends on. A
// sql.Conn would otherwise need two, and a full pool would never give the second.
func (c *Conn) returnIfUnchanged() {
	if c.openRows == 0 && !c.ledger.holds(outside) {
		c.giveBack()
	}
}

func (c *Conn) giveBack() {
	if c.plain == nil {
		return
	}
	// A transaction's doom may have kept the user from cleaning up.
	if c.spoiled || c.lastPart != nil && c.ledger.holds(outside) {
		c.plain.Drop()
	} else {
		c.plain.Return()
	}
	c.plain = nil
	c.spoiled = false
	if c.ledger.lastWrite == outside {
		c.ledger.lastWrite = returned
	}
}

// Expose is for a method that gives out the driver's own connection, which has no
// context to go by. It is inside a transaction if the sql.Conn was taken in one,
// or has been used in one that is still running. There, it calls expose as
// Hold.Expose does, and the sql.Conn keeps the turn until its next use.
func (c *Conn) Expose(expose func(context.Context, sqlbranch.Conn) (interrupt func(), err error)) error {
	ctx := c.context()
	h, err := c.route(ctx, sqltext.Unseen())
	if err != nil {
		return err
	}
	if h == nil {
		_, err = expose(ctx, c.plain)
	} else {
		err = h.Expose(ctx, expose)
	}
	if err == nil && h != c.scope {
		c.exposed = h
	}
	c.record(sqltext.Unseen(), h, err)
	return err
}

func (c *Conn) endExposure() {
	if c.exposed != nil {
		_ = c.exposed.Close() // An error has doomed the transaction.
		c.exposed = nil
	}
}

// context returns one for the methods that take none. The context that the
// connection was taken with may have been meant only for the wait.
func (c *Conn) context() context.Context {
	ctx := context.WithoutCancel(c.takenWith)
	if c.lastPart != nil && !c.lastPart.Over() {
		return ambient.With(ctx, c.lastPart)
	}
	return ctx
}
