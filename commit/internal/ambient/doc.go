// Package ambient is the transaction that a context carries. Package commit
// starts and ends it, and the SQL resources work under it.
//
// Each service that takes part has a [Part]. It gathers the receipts of its own
// work and those of the services that it calls, and reports them to its caller.
// The origin submits what has reached it. Three rules keep that whole:
//
//   - Whatever may have left work undone dooms the part, and a doom travels up
//     with the report.
//   - A report answers one call, and is taken once. A call without one is a doom.
//   - A resource counts the parts that have used it, and votes No unless it is
//     given as many receipts. So the work of a request that a proxy repeated
//     cannot commit twice.
//
// A call goes out in call.go, and comes in in join.go. What travels is in
// message.go, and sign.go protects it.
//
// One replica of each service holds all of that service's work, so that a later
// call sees what an earlier one wrote. That replica is the service's home
// (home.go). A node tells a replica from a shard by comparing what their
// databases say of themselves (profile.go and replica.go), and then finds the
// address at which to pass the call on (door.go).
package ambient
