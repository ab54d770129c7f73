// Package broadcast holds the algorithms for general networks from Aguilera,
// Chen and Toueg, "On Quiescent Reliable Communication": reliable broadcast, and
// the quasi-reliable and reliable sends that are built on it. All are pure state
// machines, which take their heartbeat counters from package quiescent.
//
// No running node uses them. Their tests run that package's detector too, on the
// same simulated networks.
package broadcast
