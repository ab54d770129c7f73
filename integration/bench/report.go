package main

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

// finding is a figure that is worked out from several cells, or measured apart.
type finding struct{ what, got string }

func (b *bench) note(what string, got float64, unit string) {
	b.findings = append(b.findings, finding{what, fmt.Sprintf("%.2f%s", got, unit)})
}

// spread shows the median of the rounds, and half their range.
func spread(format string, rounds []float64) string {
	m := median(rounds)
	return fmt.Sprintf(format+" ±%.0f%%", m, 50*(slices.Max(rounds)-slices.Min(rounds))/m)
}

// print writes Markdown that also reads well as it is.
func (b *bench) print(out io.Writer, sync time.Duration) error {
	fmt.Fprintf(out, "%s/%s, %d cores, %s; one sync takes %v; medians of %d rounds of %v\n\n",
		runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), sync.Round(time.Microsecond), b.rounds, b.length)
	w := tabwriter.NewWriter(out, 0, 0, 1, ' ', 0)
	row := func(columns ...string) { fmt.Fprintf(w, "| %s\t|\n", strings.Join(columns, "\t| ")) }
	head := func(columns ...string) {
		row(columns...)
		row(slices.Repeat([]string{"---"}, len(columns))...)
	}
	head("Peer", "Clients", "Per second", "Median ms", "Writes", "Messages", "Bytes", "Allocations")
	for _, c := range b.cells {
		each := func(format string, of func(cost) float64) string {
			n := c.spent(of)
			if n < 0 {
				return ""
			}
			return fmt.Sprintf(format, n)
		}
		row(c.name, fmt.Sprint(c.clients), spread("%.0f", c.each(sample.rate)), spread("%.2f", c.each(sample.median)),
			each("%.3f", cost.syncs), each("%.1f", cost.messages), each("%.0f", cost.bytes), each("%.0f", cost.allocs))
	}
	fmt.Fprintln(w)
	head("Comparison", "Measured")
	for _, f := range b.findings {
		row(f.what, f.got)
	}
	return w.Flush()
}
