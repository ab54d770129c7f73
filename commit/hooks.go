package commit

import (
	"context"
	"time"
)

// Observer is told of events, for metrics. Its methods run on the node's
// critical path: they must be quick, and must not call the node. A panic in
// one stops the node.
type Observer interface {
	// Decided is called for each transaction begun at this node. The cause is
	// 0 for a commit, and took runs from submitting to the decision.
	Decided(outcome Outcome, cause Cause, took time.Duration)

	// Synced is called after each write to the log.
	Synced(records int, took time.Duration)
}

// RunTracer is a Tracer that also traces [Node.Run] and each of its tries.
type RunTracer interface {
	Tracer

	// Run is called with the context of Run, and returns the one for its tries.
	Run(ctx context.Context) (_ context.Context, end func(error))

	// Try is called before each try, which number counts from 1. It returns the
	// context for the function, and a carrier for the calls that abort the try if it
	// is never submitted. If the try has a temporary failure, end is given a short
	// name for its cause, as in Status.Retries, and otherwise "".
	Try(ctx context.Context, tx ID, number int) (_ context.Context, carrier []byte, end func(cause string, err error))
}

// Tracer carries a caller's trace into each resource call, on any node.
type Tracer interface {
	// Submit is called with the context of Commit or Decide. The carrier
	// travels with the transaction, unless it is over 4 KiB. End is called
	// with the result.
	Submit(ctx context.Context, tx ID) (carrier []byte, end func(error))

	// Call is called before each try of a resource's Prepare, Commit or Abort,
	// which method names. It returns the context for that try.
	Call(ctx context.Context, carrier []byte, method, resource string, b Branch) (_ context.Context, end func(error))
}
