// Package reduce holds the papers' reductions, each of which builds one
// abstraction from any implementation of another:
//
//	Quittable       quittable consensus from NBAC  Guerraoui et al., Figure 2
//	Canary          FS from NBAC                   Guerraoui et al., Figure 3
//	EventuallyWeak  ◇W from Ω                      Chandra et al., Theorem 1
//
// Package protocol builds NBAC from quittable consensus and FS. The first two
// go the other way, and so show that it uses nothing it could do without.
//
// All are pure: the caller runs the NBAC and carries the messages.
//
// Below this package are the constructions that only tests run: extract recovers
// detectors from algorithms, lattice transforms those for k-set agreement, and
// broadcast communicates quiescently in general networks.
package reduce
