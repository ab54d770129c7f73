// Package extract runs the papers' proofs of necessity, each of which recovers
// a failure detector from any algorithm that solves a problem:
//
//	Omega    Ω from consensus                 Chandra et al., Figures 8 to 10
//	Psi      Ψ from quittable consensus       Guerraoui et al., Figures 5 to 7
//	Perfect  ◇P from quiescent communication  Aguilera et al., Figures 1 and 7
//
// They see the algorithm only as an [Automaton] to step, and its detector only
// as samples that are equal or not. They check the theory, on two or three
// processes, and no program links them. All are pure: the caller queries the
// detector and carries the messages.
//
// Read dag.go, simulator.go and forest.go, then omega.go, gadget.go and psi.go.
// perfect.go and hints.go need only the DAG. docs/papers.md lists where they
// depart from the figures, and why.
package extract

import "fmt"

// MaxProcesses is the size of the largest group. Processes are numbered from 0,
// and from 1 in the papers.
const MaxProcesses = 3

func checkGroup(n int) error {
	if n < 2 || n > MaxProcesses {
		return fmt.Errorf("extract: a group has 2 to %d processes, not %d", MaxProcesses, n)
	}
	return nil
}

// Message goes from one process of an algorithm to another.
type Message[M comparable] struct {
	From, To int
	Body     M
}

// Automaton is the state S of one process of a deterministic algorithm, whose
// messages are M and whose detector outputs D. Equal states must behave alike.
type Automaton[S any, M, D comparable] interface {
	comparable
	// Step receives m, or nothing if m is nil, and sees d. It returns the next
	// state and what that sends, and leaves its receiver as it was.
	Step(m *Message[M], d D) (S, []Message[M])
}
