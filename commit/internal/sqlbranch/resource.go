package sqlbranch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/admission"
)

// Face is what a node sees of a Resource.
type Face interface {
	commit.Adoptable
	commit.Holder

	// Identity names the database, so that a node can tell its replicas.
	Identity(ctx context.Context) string
}

// Options are those of either adapter.
type Options[T any] struct {
	Apply               func(context.Context, T, commit.Branch) error
	Expiry, LockTimeout time.Duration
}

// Resource carries out branches in one database.
type Resource[T any] struct {
	db       Database[T]
	options  Options[T]
	public   commit.Resource // See ServeAs.
	activity activity
	gate     *admission.Gate
	evidence evidence

	open       context.Context // It ends when the resource closes.
	stop       context.CancelFunc
	background sync.WaitGroup // It counts the sessions that have not been reaped, and the goroutine of wake.

	mu       sync.Mutex // It guards the rest.
	site     commit.Site
	closed   bool
	sessions map[commit.ID]*session[T]

	withdrawOffer func() // See offerOnePhase.

	// What Prepare is known to have left in the database, by key: the zero Name
	// if nothing. It only saves round trips, and the node's backlog bounds it.
	left map[string]Name

	// The latest transactions whose sessions were rolled back before any Prepare.
	// It too only saves round trips.
	unprepared recentSet

	// What prepared branches have put off until their outcomes, by key.
	sequels map[string]Sequel
}

const (
	defaultExpiry = time.Minute

	// callTimeout bounds a try that nobody else would give up on, so that a
	// connection which has gone silent is replaced.
	callTimeout = 10 * time.Second

	// grace is how long a cancelled call may go on to leave things tidy.
	grace = 500 * time.Millisecond
)

// New takes over db, and closes it if it fails. It refuses a server that says it
// is unfit. One that cannot be reached is left to Recover, so that a service can
// start, decide, and finish its other resources' branches meanwhile.
func New[T any](ctx context.Context, db Database[T], o Options[T]) (*Resource[T], error) {
	if o.Expiry < 0 {
		return nil, errors.Join(fmt.Errorf("the Expiry is negative: %v", o.Expiry), db.Close())
	}
	if o.LockTimeout != 0 && (o.LockTimeout < time.Millisecond || o.LockTimeout > maxLockTimeout) {
		return nil, errors.Join(fmt.Errorf("the LockTimeout is %v, and must be from a millisecond to a day", o.LockTimeout), db.Close())
	}
	o.Expiry = cmp.Or(o.Expiry, defaultExpiry)
	o.LockTimeout = cmp.Or(o.LockTimeout, defaultLockTimeout)
	r := &Resource[T]{db: db, options: o, sessions: make(map[commit.ID]*session[T]), left: make(map[string]Name)}
	r.gate = admission.New(db.PoolSize)
	r.evidence.inspector = db
	r.evidence.gate = r.gate
	r.sequels = make(map[string]Sequel)
	err := r.check(ctx)
	if err != nil && (ctx.Err() != nil || !db.Temporary(err)) {
		return nil, errors.Join(err, db.Close())
	}
	r.open, r.stop = context.WithCancel(context.Background())
	r.restIfIdle()
	return r, nil
}

func (r *Resource[T]) check(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return r.db.Check(ctx)
}

// Recover has no locks to take again, since the database kept them.
func (r *Resource[T]) Recover(ctx context.Context, _ []commit.Branch) error {
	r.mu.Lock()
	clear(r.left)
	r.db.Log().use(r.site.Logger)
	r.mu.Unlock()
	defer r.restIfIdle()
	err := r.check(ctx)
	if err == nil {
		_, _ = r.evidence.AskIdentity(ctx) // If this fails, the first statement asks again.
	}
	return err
}

// Close rolls back the work that is held, and closes the database's
// connections. Prepared branches stay with the server.
func (r *Resource[T]) Close() error {
	r.mu.Lock()
	r.closed = true
	r.offerOnePhase(nil, "")
	r.endSessions(errClosed)
	r.mu.Unlock()
	r.evidence.attach(nil, "")
	r.stop()
	r.background.Wait()
	r.dropSequels()
	return r.db.Close()
}

// Prepare gets a transaction from the branch's receipts or from Apply, and
// prepares it.
func (r *Resource[T]) Prepare(ctx context.Context, b commit.Branch) error {
	r.note(b.Key, Name{})
	defer r.unprepared.take(b.Tx) // From here on, only what is noted or listed counts.
	open := r.apply
	if isReceipts(b.Payload) {
		open = r.redeem
	}
	tx, name, err := open(ctx, b)
	if err != nil {
		return r.classify(err)
	}
	if err := ctx.Err(); err != nil {
		rollback(tx)
		return err
	}
	if only, err := tx.OnlyRead(ctx); only || err != nil {
		rollback(tx) // That is as good as a commit, and needs no disk.
		return r.classify(err)
	}

	// An interrupted statement could land behind the Abort, and keep its locks
	// until the next sweep. So it is given time to be answered.
	patient, done := withGrace(ctx)
	defer done()
	r.recall(b.Key) // Without an answer, only the server can say what is left.
	if err := tx.Prepare(patient); err != nil {
		return r.classify(err)
	}
	r.note(b.Key, name)
	r.keepSequel(b.Key, tx.Sequel())
	return nil
}

// withGrace returns a context that ends a little after ctx does.
func withGrace(ctx context.Context) (patient context.Context, done func()) {
	patient, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })
	return patient, func() {
		stop()
		cancel()
	}
}

// apply runs the user's function in a new transaction.
func (r *Resource[T]) apply(ctx context.Context, b commit.Branch) (_ Transaction[T], name Name, err error) {
	if r.options.Apply == nil {
		return nil, name, errors.New("the payload is not a receipt, and the resource has no Options.Apply")
	}
	name.Key = b.Key
	if !name.Valid() {
		return nil, name, fmt.Errorf("%.80q is not the key of a branch", b.Key)
	}
	tx, err := r.beginExplicit(ctx, name, Terms{})
	if err != nil {
		return nil, name, err
	}
	applied := false
	defer func() {
		if !applied { // There was an error or a panic.
			rollback(tx)
		}
	}()
	if err := tx.Run(ctx, func(ctx context.Context, t T) error { return r.options.Apply(ctx, t, b) }); err != nil {
		return nil, name, err
	}
	applied = true
	return tx, name, nil
}

func rollback[T any](tx Transaction[T]) {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	tx.Rollback(ctx)
}

func (r *Resource[T]) note(key string, name Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.left[key] = name
}

// recall returns what was noted, once.
func (r *Resource[T]) recall(key string) (name Name, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	name, known = r.left[key]
	delete(r.left, key)
	return name, known
}

// temporary marks a No after which the same transaction may well commit.
type temporary struct{ error }

func (temporary) Temporary() bool { return true }
func (e temporary) Unwrap() error { return e.error }

func (r *Resource[T]) classify(err error) error {
	if err != nil && r.db.Temporary(err) {
		return temporary{err}
	}
	return err
}
