// Package replicas holds the tests, the benchmark and the soak run of stateless
// members, on real processes and real databases. It has no code for others to
// import.
//
// A cluster is three nbac witness processes and the replicas of a bank, whose
// accounts lie in PostgreSQL, MariaDB and MySQL. A transfer can be held at any
// step of its commit, so that a fault meets it there. Every test ends in an
// audit, which reads the databases themselves.
//
//	go test ./integration/replicas -run AnySet -wide
//	go test ./integration/replicas -run Soak -v -timeout 0 -soak 30m -seed 7
//	go test -exec 'unshare --net' ./integration/replicas -run '^$' -bench . -benchtime 20x
package replicas
