package commit

import (
	"context"

	"github.com/nbac/nbac/internal/protocol"
)

// Branch is one resource's share of a transaction.
type Branch struct {
	Tx ID

	// Payload is what Tx.Add was given. It is logged with a Yes vote, and so
	// comes back after a restart. Do not modify it. It can be nil in a call
	// for a branch that this node holds no Yes for.
	Payload []byte

	// Key is unique to the branch and the same after a restart. It is at most
	// 64 bytes of [a-z0-9-], starts with "nbac-" and bears the log identity.
	Key string
}

// Resource is something that can commit or abort: a database, a store, a queue.
//
// Calls for one branch never overlap. Calls for different branches run
// concurrently. Every call must return soon after its context ends, which
// Node.Close waits for. A panic counts as an error.
type Resource interface {
	// Prepare votes: nil is Yes, and an error is No. Yes promises that Commit
	// can succeed, so take the locks that keep it so. Prepare is called at
	// most once for a branch. An abort cancels its context and waits for it.
	//
	// A No has CauseRefused, or CauseUnavailable if the error has a Temporary
	// method that returns true, as it should for a deadlock or an outage.
	Prepare(ctx context.Context, b Branch) error

	// Commit applies the branch, and is retried until it returns nil, which
	// means durable. After a crash it can come again, even after later
	// transactions on the same data. So it must be idempotent by Key: write
	// an applied mark atomically with the data.
	Commit(ctx context.Context, b Branch) error

	// Abort releases the branch, and is retried until it returns nil. It can
	// come again, and for a branch that was refused or never prepared.
	Abort(ctx context.Context, b Branch) error

	// Recover runs after each start, before any other call. It is given the
	// branches that voted Yes and are undecided, or committed and not known
	// to be applied, in vote order. Take their locks again, skipping any that
	// bear an applied mark. No other earlier branch will be committed, so
	// other marks can go. While Recover fails it is retried, and the node
	// votes No for this resource.
	Recover(ctx context.Context, open []Branch) error
}

// Forgetter is a Resource that wants to know when applied marks can go.
type Forgetter interface {
	Resource

	// Forget is given the keys of committed branches that can never come
	// again. It is retried until it returns nil, and need not be durable.
	// Keys that a crash keeps from it are those that Recover may drop.
	Forget(ctx context.Context, keys []string) error
}

// Lister is a Resource that keeps prepared state itself, as a SQL database
// does. The node sweeps its list for orphans at start, periodically, and when
// it suspects a member with a resource of the same name.
//
// An orphan of this node's log is aborted if the node never voted Yes for it.
// Any other is committed or aborted, with no payload, as the cluster says: one
// of a lost log, or one that was finished and has come back with a promoted
// standby. If nobody knows, it is reported in Status and left alone.
type Lister interface {
	Resource

	// Prepared returns the keys of its prepared branches. Keys that the
	// library did not make are ignored.
	Prepared(ctx context.Context) ([]string, error)
}

// Adoptable is a Lister whose prepared state is all that it needs, and is shared
// by every member that has a resource of its name, as a SQL database's is. Only
// such resources can serve at a stateless member.
//
// Prepare returns nil only once the branch would survive any crash, and is in
// every replica's Prepared. Any replica may then be given its Commit or Abort,
// with the Key as it was listed and no Payload, even while another is. For a
// key that is not prepared, both do nothing and return nil.
type Adoptable interface {
	Lister

	// Disown ends the work that a lost member has begun and not prepared, if
	// that can be done from here. Each of that member's keys has the prefix. It
	// may only be slow, and must then find that its Prepare fails.
	Disown(ctx context.Context, keyPrefix string) error
}

// Holder is a Resource that does work under a transaction's ID before Prepare.
// The node tells it of transactions that ended without a branch for that work.
type Holder interface {
	Resource

	// Bind tells it where it serves. Open or AddResource calls it, before Recover.
	Bind(Site)

	// Held returns the transactions that have work which is not prepared.
	Held() []ID

	// Release rolls that work back. The transaction is decided, its stateless
	// origin is lost, or for a vote timeout the members that could be reached
	// have said that they do not know of it. Should Prepare come after all, it
	// must vote No. If it has come since Held, do nothing.
	Release(tx ID)
}

// NoOp names a resource that every node has, witnesses too. It votes Yes and
// does nothing, so a transaction on it probes the cluster.
const NoOp = protocol.NoOp
