package sqlhandle

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// plainStatement is a statement on the borrowed connection, outside any
// transaction of the library's.
type plainStatement struct {
	conn      *Conn
	on        Borrowed
	readOnly  bool         // A refused write was asked for, and says nothing of the server.
	allow     func() error // Unless it is nil, Options.Strict has forbidden writes until it is called.
	closeRows func() error
}

// startPlain holds a statement to Options.Strict.
func (c *Conn) startPlain(ctx context.Context, s *sqltext.Statement) (*plainStatement, error) {
	p := &plainStatement{conn: c, on: c.plain, readOnly: c.plainTx && c.readOnlyTx}
	switch {
	case s.Effect == sqltext.Reads, c.plainTx && c.detachedTx, sqlbranch.MayWrite(ctx, c.backend.Strict):
		return p, nil
	case s.Effect == sqltext.Writes:
		return nil, sqlbranch.ErrLostContext
	}
	var err error
	p.allow, err = c.plain.ForbidWrites(ctx, s, c.plainTx || c.ledger.mayBeInTransaction())
	return p, err
}

func (p *plainStatement) judge(err error) error {
	refused := err != nil && p.on.RefusedWrite(err)
	switch {
	case refused && p.readOnly:
		return err
	case refused && p.allow != nil:
		return fmt.Errorf("%w (%w)", sqlbranch.ErrLostContext, err)
	}
	return p.on.Heed(err)
}

// finish ends a statement, and returns its error as the user is to see it.
func (p *plainStatement) finish(err error) error {
	err = p.judge(err)
	if p.allow == nil {
		return err
	}
	failed := p.allow()
	if failed != nil {
		p.conn.spoiled = true
	}
	return cmp.Or(err, failed)
}

// keepOpen leaves the statement to be finished by Close.
func (p *plainStatement) keepOpen(closeRows func() error) {
	p.closeRows = closeRows
	p.conn.openRows++
}

func (p *plainStatement) Read(read func() error) error { return p.judge(read()) }

func (p *plainStatement) Close() error {
	closeRows := p.closeRows
	if closeRows == nil {
		return nil
	}
	p.closeRows = nil
	p.conn.openRows--
	return p.finish(closeRows())
}
