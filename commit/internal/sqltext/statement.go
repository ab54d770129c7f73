// Package sqltext tells from the text of a statement what it may do: write, end
// a transaction, or leave something behind in its session.
//
// It splits the text into tokens as the server would, and looks at keywords. It
// is no parser, and cannot see into a function, a view or a trigger. A statement
// that it does not know is taken to write.
package sqltext

import (
	"slices"
	"strings"
)

// Dialect is a server's syntax.
type Dialect uint8

// The dialects. MySQL stands for MariaDB too.
const (
	Postgres Dialect = iota
	MySQL
)

// Effect is what a statement does to stored data. A larger one includes the smaller.
type Effect uint8

// The effects.
const (
	Reads    Effect = iota // It changes no data, though it may take locks.
	MayWrite               // It runs code that the text does not show.
	Writes                 // It is meant to change data, or to notify.
)

// SavepointUse is what a statement does with a savepoint.
type SavepointUse uint8

// The uses.
const (
	NoSavepoint        SavepointUse = iota // It does neither of the following.
	SetsSavepoint                          // It is a SAVEPOINT.
	ReturnsToSavepoint                     // It is a ROLLBACK TO.
)

// ChangeKind is a kind of state that a session keeps between statements.
type ChangeKind uint8

// The kinds.
const (
	Setting     ChangeKind = iota // A setting changes what other statements mean.
	Lock                          // An advisory or named lock belongs to the session.
	Object                        // A variable, temporary table, cursor or the like has to be asked for by name.
	Transaction                   // A statement has begun a transaction.
)

// Change is a change to a session.
type Change struct {
	Kind ChangeKind

	// Name tells changes of one kind apart. It is All, Unknown or in lower case.
	Name string

	// Undo is true if the statement puts back what a new session has.
	Undo bool
}

const (
	// All is the name in a Change that undoes all changes of its kind.
	All = "*"

	// Unknown is the name of a setting that only the server can work out.
	Unknown = "?"
)

// Statement is a text and what it may do. The text can hold several statements.
type Statement struct {
	Text   string
	Effect Effect

	// Ends is true if it would commit, roll back or prepare the open transaction.
	Ends bool

	Savepoint SavepointUse

	// Calls names the routines that it calls, but for well-known harmless ones.
	Calls []string

	// Opaque is true if it runs code that the text does not show, which could
	// change the session too.
	Opaque bool

	// Changes are those that outlast the transaction, in their order.
	Changes []Change

	// Locals names the settings that it changes until the transaction ends.
	Locals []string

	// OnlySession is true if it does nothing but change the session.
	OnlySession bool

	// Recalls is true if it asks about the session's last write, as lastval does.
	Recalls bool

	// Names holds every identifier in it, if it is a single PostgreSQL query that
	// shows no lock and no write. Otherwise it is nil.
	Names []string

	notifications []edit // For ReplaceNotify.
	releases      []edit // For ReplaceRelease.
}

// Arguments returns the value for a placeholder such as "$1" or "@name", or nil.
type Arguments func(placeholder string) any

// Read reads a statement. The arguments may be nil.
//
// Whether a backslash escapes a quote depends on a setting of the session. So a
// text with a backslash is read both ways, and may do what either reading says.
// A reading that leaves a quote open does not count, since no server would run it.
func Read(d Dialect, text string, args Arguments) *Statement {
	usual := lex(d, text, d == MySQL)
	if !strings.Contains(text, `\`) {
		return analyze(d, text, usual.tokens, args)
	}
	other := lex(d, text, d != MySQL)
	switch {
	case other.unclosed || slices.Equal(usual.tokens, other.tokens):
		return analyze(d, text, usual.tokens, args)
	case usual.unclosed:
		return analyze(d, text, other.tokens, args)
	}
	s := analyze(d, text, usual.tokens, args)
	s.include(analyze(d, text, other.tokens, args))
	return s
}

// include makes s cover another reading of its text.
func (s *Statement) include(other *Statement) {
	s.Effect = max(s.Effect, other.Effect)
	s.Ends = s.Ends || other.Ends
	s.Opaque = s.Opaque || other.Opaque
	s.Recalls = s.Recalls || other.Recalls
	s.OnlySession = s.OnlySession && other.OnlySession
	s.Calls = append(s.Calls, other.Calls...)
	s.Locals = append(s.Locals, other.Locals...)
	s.Changes = append(s.Changes, other.Changes...)
	s.Names = nil

	// An edit could land inside a string.
	s.notifications = nil
	s.releases = nil
}

// Sets reports whether the statement changes a setting, for any length of time.
func (s *Statement) Sets(name string) bool {
	matches := func(n string) bool { return n == name || n == All || n == Unknown }
	return slices.ContainsFunc(s.Locals, matches) ||
		slices.ContainsFunc(s.Changes, func(c Change) bool { return c.Kind == Setting && matches(c.Name) })
}

// Touches reports whether the statement makes or undoes a change of a kind.
func (s *Statement) Touches(kind ChangeKind) bool {
	return slices.ContainsFunc(s.Changes, func(c Change) bool { return c.Kind == kind })
}

// Unseen returns a statement that stands for code whose text is not known.
func Unseen() *Statement {
	return &Statement{Effect: MayWrite, Opaque: true, Calls: []string{Unknown}}
}

// Obscure makes s also stand for any text that may be sent in its place.
func (s *Statement) Obscure() { s.include(Unseen()) }

// edit replaces the bytes of a text from start to end.
type edit struct {
	start, end int
	with       func(before, after string) string
}

// ReplaceNotify puts an expression in place of each NOTIFY and each call of
// pg_notify: before, the channel, a comma, the payload, and after. It reports
// whether there was any.
func (s *Statement) ReplaceNotify(before, after string) bool {
	edits := s.notifications
	s.notifications = nil
	return s.apply(edits, before, after)
}

// ReplaceRelease puts an expression in place of each call of MySQL's RELEASE_LOCK:
// before, the lock's name, and after. It reports whether there was any.
func (s *Statement) ReplaceRelease(before, after string) bool {
	edits := s.releases
	s.releases = nil
	return s.apply(edits, before, after)
}

func (s *Statement) apply(edits []edit, before, after string) bool {
	if len(edits) == 0 {
		return false
	}
	slices.SortFunc(edits, func(a, b edit) int { return a.start - b.start })
	var text strings.Builder
	copied := 0
	for _, e := range edits {
		text.WriteString(s.Text[copied:e.start])
		text.WriteString(e.with(before, after))
		copied = e.end
	}
	text.WriteString(s.Text[copied:])
	s.Text = text.String()
	return true
}
