// Package query tracks questions that a node has put to other members: who
// has yet to answer, and whom to ask again.
//
// Invariant: each name is asked at most once for a question, and its answer
// counts at most once. What an answer means is up to the asker.
package query

import (
	"cmp"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Query is one question. T is what its asker has gathered.
type Query[T any] struct {
	Request  uint64
	Gathered T

	names    map[string]bool // of all who have been added
	waiting  []txn.Member
	deadline time.Duration
	tried    quiescent.Mark
}

// Add puts the question to one more member, unless its name has been added.
func (q *Query[T]) Add(m txn.Member) {
	if !q.names[m.Name] && len(q.waiting) < roster.Max {
		q.names[m.Name] = true
		q.waiting = append(q.waiting, m)
		q.tried = 0
	}
}

// Heard notes an answer, and reports whether it was awaited.
func (q *Query[T]) Heard(from txn.Member) bool {
	before := len(q.waiting)
	q.waiting = slices.DeleteFunc(q.waiting, func(m txn.Member) bool { return m.Log == from.Log })
	return len(q.waiting) < before
}

// Due returns the logs to send the question to: they have not answered, and
// have shown life since the last try.
func (q *Query[T]) Due(heartbeats *quiescent.Gate) (logs []uint64) {
	for _, m := range q.waiting {
		if heartbeats.Risen(m.Log, q.tried) {
			logs = append(logs, m.Log)
		}
	}
	q.tried = heartbeats.Mark()
	return logs
}

// Hopeful reports whether another answer may yet come in time.
func (q *Query[T]) Hopeful(r *roster.Roster, now time.Duration) bool {
	return now < q.deadline && slices.ContainsFunc(q.waiting, func(m txn.Member) bool {
		_, known := r.Named(m.Name)
		return r.MayAnswer(m.Log) || !known && r.Expected(m.Name)
	})
}

// Silent returns the names of those that have not answered.
func (q *Query[T]) Silent() (names []string) {
	for _, m := range q.waiting {
		names = append(names, m.Name)
	}
	return names
}

// Set holds the questions that are under way.
type Set[T any] struct {
	request uint64
	open    []*Query[T] // by request
}

// New returns a Set whose requests follow the given one.
func New[T any](request uint64) Set[T] { return Set[T]{request: request} }

// Open starts a question, which its asker has answered itself.
func (s *Set[T]) Open(asker string, gathered T, deadline time.Duration) *Query[T] {
	s.request++
	q := &Query[T]{Request: s.request, Gathered: gathered, names: map[string]bool{asker: true}, deadline: deadline}
	s.open = append(s.open, q)
	return q
}

func (s *Set[T]) search(request uint64) (int, bool) {
	return slices.BinarySearchFunc(s.open, request, func(q *Query[T], request uint64) int { return cmp.Compare(q.Request, request) })
}

// Find returns a question that is under way, or nil.
func (s *Set[T]) Find(request uint64) *Query[T] {
	if i, ok := s.search(request); ok {
		return s.open[i]
	}
	return nil
}

// Close ends a question.
func (s *Set[T]) Close(request uint64) {
	if i, ok := s.search(request); ok {
		s.open = slices.Delete(s.open, i, i+1)
	}
}

// All returns the questions that are under way, the oldest first.
func (s *Set[T]) All() []*Query[T] { return slices.Clone(s.open) }
