// Package e2e holds the tests and benchmarks that run real kv processes, under
// signals and in network namespaces. It has no code for others to import.
//
// Clients record what they ask and what they are told, and Porcupine checks
// that one order of it all exists that respects real time. When none does, the
// test names an HTML file that shows the history.
//
// The tests in namespaces need Linux, root, iproute2 and nftables, and skip
// without them unless NBAC_NETNS=require. They change nothing in the host's own
// network.
//
// The upgrade tests build the released version from git's history, and skip
// without it unless NBAC_HISTORY=require.
package e2e
