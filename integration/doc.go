// Package integration tests your own handlers and resources.
//
// [OpenService] is for a service's handlers. It calls them inside transactions,
// on one node and with no cluster.
//
// The rest is for a [commit.Resource]. [Conformance] calls it directly, in the
// awkward orders that a node is allowed to.
// [Start] runs it in a cluster of real nodes, with sockets on loopback and
// logs on disk, which a test then crashes, restarts, wipes, partitions and heals.
// Some of them can be stateless.
//
// Both simulate a crash by dropping the resource and opening another on the
// same directory. A resource with a Close method is closed first.
package integration
