package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nbac/nbac/commit"
)

// Commit needs no applied mark: a server commits a prepared transaction once.
func (r *Resource[T]) Commit(ctx context.Context, b commit.Branch) error {
	r.Release(b.Tx)
	if err := r.finish(ctx, b, commit.Committed); err != nil {
		return err
	}
	r.runSequel(ctx, b.Key, true)
	return nil
}

// Abort also waits for the work held under the transaction's ID to be rolled
// back, so that a retry does not meet its locks.
func (r *Resource[T]) Abort(ctx context.Context, b commit.Branch) error {
	r.runSequel(ctx, b.Key, false)
	s := r.release(b.Tx)
	err := r.finish(ctx, b, commit.Aborted)
	if err != nil || s == nil {
		return err
	}
	select {
	case <-s.reaped:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *Resource[T]) finish(ctx context.Context, b commit.Branch, outcome commit.Outcome) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if name, known := r.recall(b.Key); known {
		if name == (Name{}) {
			return nil
		}
		err := r.db.Finish(ctx, name, outcome)
		if !errors.Is(err, ErrUnsure) {
			return err
		}
	} else if outcome == commit.Aborted && r.unprepared.take(b.Tx) {
		// Should a late call have left a session beside a prepared one, the sweep comes back for that.
		return nil
	}

	// After a restart, an error or a lost answer, the server's list is the truth.
	names, err := r.listed(ctx, b, outcome)
	if err != nil {
		return err
	}
	for _, name := range names {
		err := r.db.Finish(ctx, name, outcome)
		if errors.Is(err, ErrUnsure) {
			still, cause := r.listed(ctx, b, outcome)
			if cause == nil && !slices.Contains(still, name) {
				continue // It has ended, if perhaps by another node's sweep.
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// listed returns what the server holds prepared for a branch. Interactive work
// was named before its branch had a key, and a call may come with no receipts to
// tell which branch that is. So every branch answers for its transaction's
// work, which has the same outcome.
func (r *Resource[T]) listed(ctx context.Context, b commit.Branch, outcome commit.Outcome) ([]Name, error) {
	r.mu.Lock()
	site := r.site
	r.mu.Unlock()
	var work string
	if site.Key != nil { // A wrapper may hide that this is a Holder.
		work = site.Key(b.Tx)
	}
	list := r.db.List // An abort that a failover undoes is left to the sweep.
	if outcome == commit.Committed {
		list = r.db.Confirm
	}
	names, err := list(ctx)
	return slices.DeleteFunc(names, func(n Name) bool { return n.Key != b.Key && n.Key != work }), err
}

// Prepared returns the keys for the node's sweep.
func (r *Resource[T]) Prepared(ctx context.Context) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	names, err := r.db.List(ctx)
	if len(names) == 0 {
		// Otherwise this node may be about to adopt, and locks would wait for each new connection.
		r.restIfIdle()
	}
	if err != nil {
		return nil, err
	}
	keys := make([]string, len(names))
	for i, n := range names {
		keys[i] = n.Key
	}
	return keys, nil
}

// Disown ends the database sessions in which a lost member has work that is not
// prepared. Should the member be alive, that work votes No.
func (r *Resource[T]) Disown(ctx context.Context, keyPrefix string) error {
	n := Name{Key: keyPrefix + "0-0-0"}
	if !n.Valid() || n.Member() != keyPrefix {
		return fmt.Errorf("%.80q is not the start of a member's keys", keyPrefix)
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return r.db.Disown(ctx, keyPrefix)
}
