package sqlhandle

import (
	"errors"
	"fmt"
	"maps"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// place is a session in which statements run: that of a transaction's branch, by
// the transaction's ID, or one of these.
type place string

const (
	nowhere  place = ""         // No session.
	outside  place = "outside"  // That of the connection that is borrowed now.
	returned place = "returned" // That of a connection that has gone back to the pool.
)

// stateKey names one thing that a session keeps.
type stateKey struct {
	kind sqltext.ChangeKind
	name string
}

// state says in which session something is kept.
type state struct {
	place place
	count int // Locks are counted, since their keys are not known.
}

// ledger keeps the promise of a sql.Conn, which is that its statements share one
// session. Here they do not, if some are inside a transaction and some are not.
// That is harmless until one of them changes its session. So the ledger records
// each change and where it was made, and refuses a statement that would miss one.
type ledger struct {
	states    map[stateKey]state
	lastWrite place
}

// maxStates bounds a ledger. Changes beyond it are recorded under one name, which
// no statement undoes.
const maxStates = 256

// changesOf counts a call of a routine as a change, since it may make one.
func changesOf(s *sqltext.Statement) []sqltext.Change {
	if s.Effect != sqltext.MayWrite || len(s.Calls) == 0 {
		return s.Changes
	}
	call := sqltext.Change{Kind: sqltext.Object, Name: s.Calls[0] + "()"}
	return append([]sqltext.Change{call}, s.Changes...)
}

// keyOf puts all locks under one key.
func keyOf(c sqltext.Change) stateKey {
	if c.Kind == sqltext.Lock {
		return stateKey{kind: sqltext.Lock}
	}
	return stateKey{c.Kind, c.Name}
}

// covers reports whether a change replaces or undoes a state.
func covers(c sqltext.Change, key stateKey) bool {
	if c.Kind == sqltext.Setting && (key.name == "role" || key.name == "session_authorization") {
		return key == keyOf(c) // RESET ALL leaves these.
	}
	return key == keyOf(c) || c.Kind == key.kind && c.Name == sqltext.All
}

// record notes a statement that has run. One that failed, or that a rollback can
// take back, is not sure to have undone anything.
func (l *ledger) record(s *sqltext.Statement, at place, sure bool) {
	if s.Effect != sqltext.Reads {
		l.lastWrite = at
	}
	for _, change := range changesOf(s) {
		switch {
		case change.Kind == sqltext.Transaction && at != outside:
			// A branch ignores BEGIN, and refuses the rest.
		case !change.Undo:
			l.add(keyOf(change), at)
		case sure:
			l.undo(change)
		}
	}
}

func (l *ledger) add(key stateKey, at place) {
	if l.states == nil {
		l.states = make(map[stateKey]state)
	}
	if len(l.states) >= maxStates {
		key.name = sqltext.Unknown
	}
	count := 1
	old := l.states[key]
	if key.kind == sqltext.Lock && old.place == at {
		count += old.count
	}
	l.states[key] = state{at, count}
}

func (l *ledger) undo(change sqltext.Change) {
	key := keyOf(change)
	old := l.states[key]
	if old.count > 1 && change.Name != sqltext.All {
		l.states[key] = state{old.place, old.count - 1}
		return
	}
	maps.DeleteFunc(l.states, func(key stateKey, _ state) bool { return covers(change, key) })
}

// holder returns where the state is that a statement replaces or undoes.
func (l *ledger) holder(s *sqltext.Statement) place {
	for _, change := range s.Changes {
		for key, state := range l.states {
			if covers(change, key) {
				return state.place
			}
		}
	}
	return nowhere
}

// holds reports whether anything is kept at a place.
func (l *ledger) holds(at place) bool {
	for _, state := range l.states {
		if state.place == at {
			return true
		}
	}
	return false
}

// mayBeInTransaction reports whether statements may have begun one on the borrowed connection.
func (l *ledger) mayBeInTransaction() bool {
	_, begun := l.states[stateKey{kind: sqltext.Transaction}]
	_, implicit := l.states[stateKey{sqltext.Setting, "autocommit"}]
	return begun || implicit
}

func (l *ledger) holdsSettings(at place) bool {
	for key, state := range l.states {
		if state.place == at && key.kind == sqltext.Setting {
			return true
		}
	}
	return false
}

var errOtherSession = errors.New("a sql.Conn is not one session across the edge of a transaction: " +
	"take it, set it up and close it inside the transaction, or keep it wholly outside")

// check refuses a statement that would not see what the sql.Conn has set up.
func (l *ledger) check(s *sqltext.Statement, at place) error {
	if s.Recalls && l.lastWrite != nowhere && l.lastWrite != at {
		return fmt.Errorf("the statement asks about a write in another session: %w", errOtherSession)
	}
	if s.OnlySession {
		return nil // It may be setting up the new session.
	}
	for key, state := range l.states {
		// A lock does its job from any session, for as long as that one lasts.
		lockHeld := key.kind == sqltext.Lock && state.place == outside
		if state.place != at && !lockHeld && !replaces(s, key) {
			return fmt.Errorf("the statement would miss %s: %w", key, errOtherSession)
		}
	}
	return nil
}

func replaces(s *sqltext.Statement, key stateKey) bool {
	for _, change := range changesOf(s) {
		if !change.Undo && key == keyOf(change) && key.kind != sqltext.Transaction {
			return true
		}
	}
	return false
}

func (k stateKey) String() string {
	switch k.kind {
	case sqltext.Setting:
		return fmt.Sprintf("the setting %.80q", k.name)
	case sqltext.Lock:
		return "a lock that its session took"
	case sqltext.Transaction:
		return "the transaction that an earlier statement began"
	}
	return fmt.Sprintf("what %.80q left in its session", k.name)
}
