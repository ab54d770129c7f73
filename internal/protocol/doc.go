// Package protocol is one node's part in non-blocking atomic commit. [Node]
// follows Figure 1 of Guerraoui, Hadzilacos, Kuznetsov and Toueg:
//
//	1     send v to all                            vote.go    cast
//	2     wait for every vote, or until FS is red  decide.go  propose
//	3-7   propose to quittable consensus           decide.go  propose
//	8-11  decide Commit or Abort                   decide.go  conclude
//
// Its other files supply what the paper assumes away: restarts (recover.go),
// lost messages (retry.go), finite memory (forget.go), members with no disk
// (stateless.go) and the cost of messages (spare.go). The numbered rules that
// comments cite are listed in docs/protocol.md.
//
// Every side concern is a type that owns its state, and cannot reach the Node:
//
//	planner    plan.go     who takes part in a new transaction
//	tallies    tallies.go  reporting to origins in runs
//	floors     floors.go   spreading tombstones and outcomes
//	inquiries  ask.go      asking the cluster
//	sweeper    sweep.go    prepared branches that no record accounts for
//	evictions  evict.go    logs that will never return
//	estate     drain.go    handing on what a draining member knows
//	hearsay    hearsay.go  members that this node has not seen go
//	slowWatch  slowwatch.go  members that the network has to watch
//	disowner   disown.go   when the unprepared work of a lost sibling is ended
//
// They stand on an env (env.go): the gate to the disk and the network, the
// table of open transactions, and packages roster and archive.
//
// A Node is a pure state machine with no goroutine, clock or lock. Its host
// reports events by calling its methods, then carries out the [Work].
package protocol
