package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// privateTxn writes 100 bytes to each of the first shards, under keys that no
// other client uses.
func privateTxn(client, shards int) string {
	writes := make(map[string]string)
	for shard := range shards {
		writes[keyOn(shard, fmt.Sprint("client/", client))] = strings.Repeat("v", 100)
	}
	return txnBody(nil, writes)
}

func report(b *testing.B, times []time.Duration, top float64, topUnit string) {
	slices.Sort(times)
	at := func(q float64) float64 { return times[int(q*float64(len(times)-1)+0.5)].Seconds() * 1000 }
	b.ReportMetric(0, "ns/op") // which would mislead
	b.ReportMetric(at(0.5), "median-ms")
	b.ReportMetric(at(top), topUnit)
}

// BenchmarkStore commits transactions on three shards over HTTP, with the
// clients spread over the nodes.
//
//	go test ./integration/e2e -run '^$' -bench Store -benchtime 3s
func BenchmarkStore(b *testing.B) {
	for _, mode := range modes {
		for _, clients := range []int{1, 64} {
			b.Run(fmt.Sprintf("%s/clients=%d", mode.name, clients), func(b *testing.B) {
				c, _, _, _ := start(b, setup{oneWrite: mode.oneWrite})
				times := make([]time.Duration, b.N)
				var next atomic.Int64
				var running sync.WaitGroup
				b.ResetTimer()
				for client := range clients {
					running.Go(func() {
						origin := c.nodes[client%len(c.nodes)]
						body := privateTxn(client, len(names))
						for i := next.Add(1); i <= int64(b.N); i = next.Add(1) {
							began := time.Now()
							if r, err := origin.call(patience, http.MethodPost, "/txn", body); err != nil || r.status != http.StatusOK {
								b.Errorf("got %d %s (%v)", r.status, r.body, err)
								return
							}
							times[i-1] = time.Since(began)
						}
					})
				}
				running.Wait()
				b.StopTimer()
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "txn/s")
				report(b, times, 0.99, "p99-ms")
			})
		}
	}
}

// BenchmarkFailover times the loss of an origin with transactions in flight:
// from just before the fault until both survivors have decided them all and
// released their locks. Settings are the defaults.
//
//	go test ./integration/e2e -run '^$' -bench Failover -benchtime 20x
func BenchmarkFailover(b *testing.B) {
	for _, fault := range []string{"SIGKILL", "SIGSTOP", "cut"} {
		for _, participants := range []int{3, 2} {
			b.Run(fmt.Sprintf("%s/participants=%d", fault, participants), func(b *testing.B) {
				var s setup
				var net *network
				if fault == "cut" {
					net = newNetwork(b)
					s = setup{hosts: net.hosts, secret: oldSecret}
				}
				c, origin, _, _ := start(b, s)
				strike := origin.Kill
				mend := origin.Restart
				switch fault {
				case "SIGSTOP":
					strike = origin.Pause
					mend = origin.Resume
				case "cut":
					strike = func() { net.drop(from(origin), to(origin)) }
					mend = net.heal
				}
				var times []time.Duration
				var worst loss
				total := 0
				for b.Loop() {
					// A fault that leaves the survivors nothing to recover does not count.
					var l loss
					for try := 0; l.stranded == 0; try++ {
						if try == 20 {
							b.Fatal("no fault catches a transaction in flight")
						}
						l = c.failover(origin, participants, strike, mend)
					}
					times, total = append(times, l.took), total+l.stranded
					if l.took > worst.took {
						worst = l
					}
				}
				report(b, times, 1, "worst-ms")
				b.ReportMetric(worst.struck.Seconds()*1000, "worst-strike-ms")
				b.ReportMetric(float64(total)/float64(len(times)), "stranded/op")
			})
		}
	}
}

// loss is what came of one fault.
type loss struct {
	took     time.Duration
	struck   time.Duration // the part of that until the fault was in place: a killed process had gone
	stranded int           // transactions that only the survivors' own ballots could end
}

// failover loses a busy origin once.
func (c *cluster) failover(origin *node, participants int, strike, mend func()) (l loss) {
	const clients, warmUp = 16, 200
	var stopping atomic.Bool
	var commits atomic.Int64
	var running sync.WaitGroup
	defer running.Wait()
	defer stopping.Store(true)
	for client := range clients {
		running.Go(func() {
			for body := privateTxn(client, participants); !stopping.Load(); {
				if r, err := origin.call(patience, http.MethodPost, "/txn", body); err == nil && r.status == http.StatusOK {
					commits.Add(1)
				} else {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	proctest.Eventually(c.t, func() error {
		n := commits.Load()
		if n < warmUp {
			return fmt.Errorf("only %d transactions have committed", n)
		}
		return nil
	})

	began := time.Now()
	recovered := make(map[commit.ID]bool)
	strike()
	l.struck = time.Since(began)
	stopping.Store(true)
	for _, n := range c.others(origin) {
		// Once the origin is suspected, all that it sent has been read. A
		// branch leaves the backlog after its locks are released.
		for ; ; time.Sleep(time.Millisecond) {
			s, err := n.status()
			if err != nil || time.Since(began) > patience {
				c.t.Fatalf("node %s has not got over the fault (%v): %+v", n.name, err, s)
			}
			if suspects(s, origin) && s.InDoubt == 0 && s.Resources[0].Backlog == 0 {
				for _, tx := range s.Transactions {
					if tx.Cause == commit.CauseSuspected {
						recovered[tx.ID] = true
					}
				}
				break
			}
		}
	}
	l.took = time.Since(began)
	l.stranded = len(recovered)

	mend()
	running.Wait()
	c.awaitQuiet()
	return l
}
