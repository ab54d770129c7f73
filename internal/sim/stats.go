package sim

import (
	"reflect"

	"github.com/nbac/nbac/internal/protocol"
)

// Stats count what runs have reached.
type Stats struct {
	Steps, Messages, Commits, Aborts uint64

	// The rare paths.
	PriorAcceptances, Duels, AfterForget, Quits, Maybes, Orphans, Blocked, Evicted, Forced uint64
	Drained, Renamed, Released, Long, Frozen, Returned, Adoptions                          uint64
	AtOnce, Stubs, OnePhase                                                                uint64
	Added, Removed                                                                         uint64 // resources, at run time
}

func (s *Stats) count(c protocol.Counters) {
	s.Add(Stats{PriorAcceptances: c.PriorAcceptances, Duels: c.Duels, AfterForget: c.AfterForget, Quits: c.Quits, Maybes: c.Maybes, Orphans: c.Orphans, Adoptions: c.Adoptions})
}

// Add adds o to s.
func (s *Stats) Add(o Stats) {
	sum := reflect.ValueOf(s).Elem()
	more := reflect.ValueOf(o)
	for i := range sum.NumField() {
		sum.Field(i).SetUint(sum.Field(i).Uint() + more.Field(i).Uint())
	}
}
