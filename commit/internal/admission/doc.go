// Package admission decides which transaction gets a pool's next connection.
//
// A transaction keeps its connection while it calls other services. If two services
// call each other, their own transactions can take every connection, and each then
// waits for a call that can get none. And a queue that is longer than its clients'
// patience serves only those who are about to give up. A [Gate] in front of each pool
// prevents both, with four rules:
//
//  1. The oldest transaction goes first. Its age counts from its first try, so it
//     keeps its place when it is tried again, and at every service that it calls.
//  2. A newcomer, which holds no connection yet, must leave some spare for insiders,
//     which do. There are none to spare until an insider has to wait, so a service
//     that nobody calls uses its whole pool.
//  3. If an insider waits and no connection is freed, the youngest idle transaction
//     that is younger than it is rolled back, and tried again.
//  4. One that has too little time left to finish is turned away, if another that
//     has enough is waiting.
//
// So the oldest transaction of all always gets on. If it is an insider, it is first
// in line at any gate. Each connection there is either running a statement, whose
// wait for locks is bounded, or is idle and held by a younger transaction, which
// rule 3 rolls back. If it is a newcomer, it holds nothing that others could wait
// for, and is first in line once the oldest of them have got on in the same way.
//
// Ages come from the origins' clocks. Clocks that differ make the order unfair, but
// every gate still sees the same order, and no outcome depends on it.
package admission
