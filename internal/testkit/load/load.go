// Package load drives benchmarks of whole requests.
package load

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Request is made by one of several clients, which are numbered from 0.
type Request func(ctx context.Context, client int) error

// Compare makes b.N requests of each kind, and reports the rate and latency of
// both, and their ratios. The two take turns in short bursts, since a disk's
// speed drifts. It returns how many it made in all, with those that warmed up.
func Compare(b *testing.B, clients int, request, peer Request) int {
	burst := 20 * clients
	var warm, ours, theirs sample
	warm.add(b, clients, burst, request)
	warm.add(b, clients, burst, peer)
	b.ResetTimer()
	for left := b.N; left > 0; left -= burst {
		ours.add(b, clients, min(burst, left), request)
		theirs.add(b, clients, min(burst, left), peer)
	}
	b.StopTimer()
	b.ReportMetric(0, "ns/op") // it would be of both
	for prefix, s := range map[string]*sample{"": &ours, "peer-": &theirs} {
		b.ReportMetric(float64(b.N)/s.elapsed.Seconds(), prefix+"tx/s")
		b.ReportMetric(s.micros(50), prefix+"p50-µs")
	}
	b.ReportMetric(ours.micros(99), "p99-µs")
	b.ReportMetric(ours.micros(50)/theirs.micros(50), "p50/peer")
	b.ReportMetric(theirs.elapsed.Seconds()/ours.elapsed.Seconds(), "rate/peer")
	return 2 * (burst + b.N)
}

type sample struct {
	took    []time.Duration
	elapsed time.Duration
}

func (s *sample) micros(percentile int) float64 {
	slices.Sort(s.took)
	return float64(s.took[len(s.took)*percentile/100].Microseconds())
}

// add shares n requests among the clients.
func (s *sample) add(b *testing.B, clients, n int, request Request) {
	took := make([]time.Duration, n)
	start := time.Now()
	var next atomic.Int64
	var wg sync.WaitGroup
	for client := range clients {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				began := time.Now()
				if err := request(b.Context(), client); err != nil {
					b.Error(err)
					return
				}
				took[i] = time.Since(began)
			}
		})
	}
	wg.Wait()
	if b.Failed() {
		b.FailNow()
	}
	s.took = append(s.took, took...)
	s.elapsed = s.elapsed + time.Since(start)
}
