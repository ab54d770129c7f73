package sim

import (
	"bytes"
	"flag"
	"os"
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	defaultSeeds = 3000
	shortSeeds   = 300
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", defaultSeeds, "how many seeds to run")
	tracing   = flag.Bool("story", false, "print all that happens in the first seed")
)

func TestSeeds(t *testing.T) {
	if *tracing {
		if _, err := Run(*firstSeed, os.Stdout); err != nil {
			t.Fatal(err)
		}
		return
	}
	if testing.Short() && *seeds == defaultSeeds {
		*seeds = shortSeeds
	}
	var (
		next  atomic.Uint64
		mu    sync.Mutex
		total Stats
		wg    sync.WaitGroup
	)
	began := time.Now()
	for range runtime.GOMAXPROCS(0) {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < *seeds && !t.Failed(); i = next.Add(1) - 1 {
				stats, err := Run(*firstSeed+i, nil)
				if err != nil {
					t.Errorf("seed %d: %v\nreplay it with: go test ./internal/sim -run TestSeeds -seed %[1]d -story", *firstSeed+i, err)
				}
				mu.Lock()
				total.Add(stats)
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	if t.Failed() {
		return
	}
	t.Logf("%d seeds at %.0f a second: %+v", *seeds, float64(*seeds)/time.Since(began).Seconds(), total)
	if *seeds < defaultSeeds {
		return
	}
	counts := reflect.ValueOf(total)
	for i := range counts.NumField() {
		if counts.Field(i).Uint() == 0 {
			t.Errorf("no seed reached the path %s", counts.Type().Field(i).Name)
		}
	}
}

func TestReplayIsExact(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	for seed := range uint64(100) {
		var first, second bytes.Buffer
		traced, _ := Run(seed, &first)
		_, _ = Run(seed, &second)
		silent, _ := Run(seed, nil)
		if first.Len() == 0 || !bytes.Equal(first.Bytes(), second.Bytes()) || traced != silent {
			t.Fatalf("seed %d ran differently the second time", seed)
		}
	}
}
