package commit

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// Tx is a transaction at its origin. It is safe for concurrent use.
//
// Nothing is sent until Commit or Decide submits it. The first of submitting,
// aborting and expiring wins, and later calls report the real outcome.
type Tx struct {
	// These are set by Begin and its options, and then do not change.
	node        *Node
	id          ID
	ctx         context.Context    // It is the context of Begin.
	voteTimeout time.Duration      // How long it waits for votes.
	expiry      time.Duration      // How long it may stay unsubmitted.
	tries       int                // How often Run may call its function.
	isolation   sql.IsolationLevel // The level that Run gives to SQL branches.

	// lent is set in the Tx that Run gives its function. Only node and id are set beside it.
	lent *lent

	patient atomic.Bool // It was submitted by Decide, and nobody has waited for more.
	sent    atomic.Bool // The protocol has it.

	// These belong to whoever has claimed it, and then to the node's steps.
	submitted time.Time // It is zero if the transaction was never submitted.
	hasToken  bool      // It has a token in Node.inFlight.
	observed  bool      // Config.Observer has been told of its outcome.

	mu       sync.Mutex        // It guards the rest, and is taken after the node's lock if both are.
	claimed  bool              // The race between submitting, aborting and expiring has been won.
	branches []protocol.Branch // Whoever claims it takes these.
	receipts map[[2]string]int // The index of the branch that a node's and a resource's receipts form.
	part     *ambient.Part     // It is that of Run's function, once that has been called.
	carrier  []byte            // It comes from Config.Tracer.
	invalid  error             // It is the first mistake that its caller made.
	timer    *time.Timer       // It aborts the transaction at its expiry.
	unwatch  func() bool       // It stops watching ctx.

	stage   protocol.Stage   // How far it has come.
	verdict protocol.Verdict // Its outcome, once that is final.
	behind  error            // The local error that caused an abort, if one did.
	changed chan struct{}    // It is made by whoever waits, and closed at the next stage.
}

// TxOption is an option of Begin and Run.
type TxOption func(*Tx)

// WithVoteTimeout replaces Config.VoteTimeout for one transaction.
func WithVoteTimeout(d time.Duration) TxOption { return func(tx *Tx) { tx.voteTimeout = d } }

// WithExpiry replaces Config.TxExpiry for one transaction.
func WithExpiry(d time.Duration) TxOption { return func(tx *Tx) { tx.expiry = d } }

var (
	errDraining = errors.New("the node is draining")
	errExpired  = errors.New("it expired before it was submitted")
	errAbort    = errors.New("its caller aborted it")
)

// Begin starts a transaction. It aborts if ctx ends before it is submitted.
// Any error is left to Commit.
func (n *Node) Begin(ctx context.Context, options ...TxOption) *Tx {
	tx := &Tx{node: n, ctx: ctx, voteTimeout: n.cfg.VoteTimeout, expiry: n.cfg.TxExpiry, tries: defaultTries}
	for _, o := range options {
		o(tx)
	}
	refusal := cmp.Or(n.loop.submits.begin(tx, n.loop.self.Boot), n.Err())
	switch {
	case refusal != nil:
		tx.withdraw(protocol.Unavailable, refusal)
	case min(tx.voteTimeout, tx.expiry) <= 0 || tx.voteTimeout > maxWait:
		tx.withdraw(protocol.Invalid, errors.New("the vote timeout and the expiry must be positive, and at most ten years"))
	default:
		tx.watch()
	}
	return tx
}

// watch aborts tx when it expires or its context ends.
func (tx *Tx) watch() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.claimed {
		return
	}
	tx.timer = time.AfterFunc(tx.expiry, func() { tx.withdraw(protocol.Cancelled, errExpired) })
	if tx.ctx.Done() != nil {
		tx.unwatch = context.AfterFunc(tx.ctx, func() { tx.withdraw(protocol.Cancelled, tx.ctx.Err()) })
	}
}

// attach ties tx to the part of Run's function, which is interrupted if tx is withdrawn.
func (tx *Tx) attach(part *ambient.Part) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.part = part
	if tx.claimed {
		part.Interrupt(ambient.Permanent(tx.behind))
	}
}

// ID returns the transaction's ID. Keep it to ask for the outcome later.
func (tx *Tx) ID() ID { return tx.id }

// Anywhere stands in place of a node's name in [Tx.Add], and picks a live member
// that has the resource.
const Anywhere = protocol.Anywhere

// Add adds a branch for a resource of a node, this one included. It copies the
// payload, and leaves any error to Commit. It has no effect once the
// transaction has been submitted or aborted: a Tx is used once.
func (tx *Tx) Add(node, resource string, payload []byte) {
	if tx.lent != nil {
		tx.lent.add(tx, ambient.Work{Branches: items(node, resource, payload)})
		return
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.warnIfLate()
	if i, ok := tx.addBranch(node, resource); ok {
		tx.addPayload(i, payload)
	}
}

// warnIfLate logs work that Commit cannot report as left out, since it has to
// tell the outcome of what was submitted.
func (tx *Tx) warnIfLate() {
	const late = "work that was added after Commit or Decide is ignored: begin a new Tx for it"
	if tx.claimed && tx.verdict.Outcome != protocol.Aborted && tx.node.misuses.fresh(late) {
		tx.node.logger.Warn(late, "tx", tx.id.String())
	}
}

// spoil notes a mistake, if there is one, and reports whether tx can take no more.
func (tx *Tx) spoil(mistake error) bool {
	if !tx.claimed && tx.invalid == nil {
		tx.invalid = mistake
	}
	return tx.claimed || tx.invalid != nil
}

// addBranch adds a branch with no payload, and returns its index.
func (tx *Tx) addBranch(node, resource string) (int, bool) {
	mistake := checkName("a resource's name", resource)
	if node != Anywhere {
		mistake = cmp.Or(checkName("a node's name", node), mistake)
	}
	limit := tx.node.cfg.Limits.Branches
	if len(tx.branches) == limit {
		mistake = fmt.Errorf("it has more than the %d branches of Limits.Branches", limit)
	}
	if tx.spoil(mistake) {
		return 0, false
	}
	if tx.branches == nil {
		tx.branches = make([]protocol.Branch, 0, 4)
	}
	tx.branches = append(tx.branches, protocol.Branch{Node: node, Resource: resource})
	return len(tx.branches) - 1, true
}

// addPayload appends to a branch's payload.
func (tx *Tx) addPayload(branch int, more []byte) {
	if tx.spoil(nil) {
		return
	}
	b := &tx.branches[branch]
	size := len(b.Payload) + len(more)
	total := len(more)
	for _, other := range tx.branches {
		if other.Node == b.Node && b.Node != Anywhere { // those are added up once they are placed
			total += len(other.Payload)
		}
	}
	limit := tx.node.cfg.Limits.Payload
	switch {
	case size > limit:
		tx.spoil(fmt.Errorf("the payload for resource %q of node %q has %d bytes, over the %d of Limits.Payload", b.Resource, b.Node, size, limit))
	case total > protocol.MaxNodeBytes:
		tx.spoil(fmt.Errorf("the payloads for node %q have %d bytes, over the limit of %d for one node", b.Node, total, protocol.MaxNodeBytes))
	default:
		b.Payload = append(b.Payload, more...)
	}
}
