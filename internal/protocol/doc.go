// Package protocol is one node's part in non-blocking atomic commit. It follows
// Figure 1 of Guerraoui, Hadzilacos, Kuznetsov and Toueg:
//
//	1     send v to all                            vote.go    participant.cast
//	2     wait for every vote, or until FS is red  decide.go  decider.propose
//	3-7   propose to quittable consensus           decide.go  decider.propose
//	8-11  decide Commit or Abort                   learn.go   learner.conclude
//
// A [Node] is a pure state machine with no goroutine, clock or lock. Its host
// reports events by calling its methods, then carries out the [Work]. The
// numbered rules that comments cite are listed in docs/protocol.md, and the
// terms in docs/glossary.md.
//
// The Node only passes each event to the part that it concerns. A part is a
// type that owns its state, and is given only the other parts that it needs.
// None can reach the Node, and wiring.go shows who is given what.
//
// The driver (driver.go) takes the record of each open transaction (tx.go)
// through the roles that this node has in it:
//
//	submitter    origin.go   begins it, and tells its caller
//	participant  vote.go     prepares its branches and votes, then applies (apply.go)
//	decider      decide.go   runs quittable consensus
//	learner      learn.go    takes the decision, wherever it comes from
//	retrier      retry.go    makes up for lost messages
//	forgetter    forget.go   trades the record for a tombstone
//
// The side concerns supply the rest of what the paper assumes away:
//
//	planner      plan.go        who takes part in a new transaction
//	reserver     reserve.go     deciders chosen ahead of time, for many transactions
//	reservations stub.go        ending a transaction from its ID alone
//	views        views.go       what the roster means for a transaction's detectors
//	reporter     reporter.go    reporting to origins in runs
//	floors       floors.go      spreading tombstones and outcomes
//	inquiries    inquiries.go   asking the cluster
//	sweeper      sweep.go       prepared branches that no record accounts for
//	evictions    evict.go       logs that will never return
//	forcer       force.go       outcomes that an operator chooses
//	drainer      drain.go       when a member may leave
//	handoff      handoff.go     passing on what a draining member knows
//	peers        peers.go       news of other members
//	rosterSync   rostersync.go  members that this node has not seen go
//	slowWatch    slowwatch.go   members that the network has to watch
//	disowner     disown.go      when the unprepared work of a lost sibling is ended
//	recovery     recover.go     reading the log, and replacing it (checkpoint.go)
//
// Below them are the log (log.go), the gate that holds each message back until
// its records are on disk (gate.go), the table of open transactions (table.go),
// the catalog of resources (resources.go), and packages roster and archive.
package protocol
