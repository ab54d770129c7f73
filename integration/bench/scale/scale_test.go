//go:build linux

package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestMain(m *testing.M) {
	if os.Getenv(memberVariable) != "" {
		os.Exit(runMember())
	}
	os.Exit(m.Run())
}

// A tiny run shows that every case works. It asserts that transactions commit, never times.
func TestEveryCaseRuns(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs many processes")
	}
	for _, name := range []string{"idle", "loaded", "churn", "crashloop"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var out strings.Builder
			b := &bench{out: &out, durable: 4, stateless: 3, rounds: 1, rate: 30, second: 30 * time.Millisecond, spinners: 1}
			if name == "churn" || name == "crashloop" {
				b.second = 200 * time.Millisecond
			}
			if err := b.main([]string{name}); err != nil || !regexp.MustCompile(`[1-9]\d* commits`).MatchString(out.String()) {
				t.Errorf("%v, after:\n%s", err, &out)
			}
		})
	}
}
