// Package commit makes changes to several databases, in several services, commit
// or abort together. It needs no coordinator server and has no cluster leader. If
// the node that began a transaction dies, the others finish it.
//
// No two nodes and no caller ever see different outcomes, whatever the network
// and the clocks do, as long as disks keep what they synced and no operator
// calls [Node.Force]. A transaction commits only if every resource voted Yes.
// It ends whenever a majority of its deciders, two of three by default, can
// talk to each other. Atomic commit is not isolation: each resource does its own
// locking, and there is no snapshot across them.
//
// Most programs need only a small part of this package. The sections below say
// which part, and docs/guide in the repository teaches it step by step.
//
// # If you write a service
//
// Open your database with package commit/postgres or commit/mysql, and give it to
// [Open] in a [Config]. Then do your work inside [Node.Run]:
//
//	err := node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
//		if _, err := db.ExecContext(ctx, "INSERT INTO orders VALUES ('teapot')"); err != nil {
//			return err
//		}
//		return reserve(ctx, "teapot") // This calls another service.
//	})
//
// The context carries the transaction into SQL statements, and into calls that go
// through package commit/httptx or commit/grpctx.
//
//   - Run calls the function again after a failure that may pass. [WithTries] bounds
//     that, and [WithIsolation] sets the level of every SQL branch.
//   - [Config.OnePhase] makes a Run that touches only one local database cheap.
//   - [AfterCommit] and [AfterAbort] are for effects that cannot be rolled back.
//     [Detach] is for work that must stand whatever the outcome.
//   - An error that matches [ErrInDoubt] means that the outcome is not known yet, and
//     [Node.Outcome] will tell. Any other error from Run means an abort.
//     [IsTemporary] says whether it is worth trying later, and [AbortError] says why.
//   - [Current] returns the transaction's ID for your logs, and [Doom] makes sure
//     that it cannot commit.
//   - [Node.AddResource] and [Node.RemoveResource] are for tenants and shards that
//     come and go.
//
// Package integration helps to test such code without a cluster.
//
// # If you build a store
//
// Implement the four methods of [Resource]. A transaction gives each resource a
// payload of your own format, with [Tx.Add], and the resource gets it as a [Branch].
// [Node.Begin], [Tx.Commit] and [Tx.Decide] give more control than Run does.
//
// Four optional interfaces extend a resource. A [Forgetter] is told when it can drop
// its records of applied branches. A [Lister] keeps prepared state itself. An
// [Adoptable] one can serve at replicas that have no disk. A [Holder] does work before
// Prepare, and hands out a [Receipt] for it. Package integration checks a resource
// against all these contracts.
//
// # If you run it
//
// Answer a readiness check with [Node.Ready], and watch [Node.Done], since a node
// stops itself if its disk fails. To stop, shut down your server and then call
// [Node.Drain]. [ParseSecrets], [Node.SetSecrets] and [LoadTLS] handle credentials, and
// [Slog] sends the node's log to package log/slog.
//
// [Node.Status] describes a node. Packages commit/metrics, commit/admin and
// commit/tracing present it, through [Observer] and [Tracer]. [Node.Inspect],
// [Node.Evict], [Node.Release] and [Node.Force] repair a cluster that has lost a disk
// for good, and the nbac command calls them for you.
//
// # If you write a transport
//
// To carry transactions over something other than HTTP or gRPC, call [Carry] at the
// caller and [Node.Join] at the service.
package commit
