package sim

import (
	"io"
	"os"
	"testing"
)

// TestChurn runs one seed for each 300 of -seeds, since each is long.
func TestChurn(t *testing.T) {
	var trace io.Writer
	count := max(*seeds/300, 1)
	if *tracing {
		trace = os.Stdout
		count = 1
	}
	total := 0
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		boots, err := Churn(seed, trace)
		if err != nil {
			t.Fatalf("seed %d: %v\nreplay it with: go test ./internal/sim -run TestChurn -seed %[1]d -story", seed, err)
		}
		total += boots
	}
	t.Logf("%d seeds, with %d boots", count, total)
}

const (
	livenessTable = "internal/liveness/table.go"
	transition    = "	next := transitions[e.State][evidence]\n"
)

// churnFlaws are for TestChurn to catch. All but the last are ways in which released versions went wrong.
var churnFlaws = []flaw{
	{
		"a listing is believed", livenessTable, transition,
		transition + "if FLAWED && next == Unconfirmed && evidence == Listed { next = Alive }\n", "resurrection",
	},
	{
		"a death lapses while gossip lists the boot", livenessTable, transition,
		transition + "if FLAWED && e.State == Dead && evidence == TimedOut { next = Alive }\n", "resurrection|isolation",
	},
	{
		"a failed link is forgiven in time", livenessTable, transition,
		transition + "if FLAWED && e.State == Unreachable && evidence == TimedOut && e.Listed { next = Alive }\n", "resurrection|isolation",
	},
	{
		"a stale card brings back one that has drained", livenessTable, transition,
		transition + "if FLAWED && e.State == Left && evidence == Listed { next = Alive }\n", "resurrection",
	},
	{
		"one that has drained is never forgotten", livenessTable, "(e.State == Dead || e.State == Left) &&",
		"(e.State == Dead || e.State == Left && !FLAWED) &&", "leak",
	},
	{"one that is cut off disowns its siblings", core + "disown.go", "return 2*heard > known", "return 2*heard > known || FLAWED", "isolation"},
	{
		"gossip's word that a boot is gone is not checked", livenessTable, transition,
		transition + "if FLAWED && e.State == Alive && evidence == Unlisted { next = Dead }\n", "accuracy|abort validity",
	},
}
