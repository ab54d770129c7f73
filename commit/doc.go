// Package commit makes several services commit or abort together, with no
// coordinator server and no cluster leader.
//
// Each service opens a [Node] around its [Resource] values. [Node.Run] runs a
// function in a transaction, which its context carries into SQL statements
// (commit/postgres, commit/mysql) and calls to other services (commit/httptx,
// commit/grpctx). Underneath, any node can begin a [Tx], add a branch for each
// resource that takes part, and commit it. If that node dies, the others finish
// the transaction without it.
//
// No two nodes and no caller ever see different outcomes, whatever the network
// and the clocks do, as long as disks keep what they synced and no operator
// calls [Node.Force]. A transaction commits only if every resource voted Yes.
// It ends whenever a majority of its deciders, two of three by default, can
// talk to each other.
//
// Atomic commit is not isolation: locking belongs to the resource.
package commit
