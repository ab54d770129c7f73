package sqlbranch

import (
	"sync"

	"github.com/nbac/nbac/commit"
)

// recentSet remembers transactions for a while. It forgets one only after at least
// recentLimit others have been added, and never holds over twice as many.
type recentSet struct {
	mu           sync.Mutex
	newer, older map[commit.ID]struct{}
}

const recentLimit = 2048

func (s *recentSet) add(id commit.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.newer == nil || len(s.newer) == recentLimit {
		s.older = s.newer
		s.newer = make(map[commit.ID]struct{})
	}
	s.newer[id] = struct{}{}
}

// take forgets a transaction, and reports whether it was remembered.
func (s *recentSet) take(id commit.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, inNewer := s.newer[id]
	_, inOlder := s.older[id]
	delete(s.newer, id)
	delete(s.older, id)
	return inNewer || inOlder
}
