package throttle

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
)

func TestWarningsAreFewAndComeAgain(t *testing.T) {
	var out strings.Builder
	l := New(hclog.New(&hclog.LoggerOptions{Output: &out}))
	for port := range 100 {
		l.Warn("wrong secret", fmt.Sprint("host:", port), nil)
	}
	if got := strings.Count(out.String(), "\n"); got != 1 {
		t.Errorf("%d lines about one host", got)
	}
	for i := range 2 * maxKeys {
		l.Warn("wrong secret", fmt.Sprint("peer", i), nil)
	}
	if got := strings.Count(out.String(), "\n"); got != maxKeys {
		t.Errorf("%d lines in one period, want %d", got, maxKeys)
	}
	if !l.admit([2]string{"wrong secret", "host"}, time.Now().Add(period)) {
		t.Error("still silent in the next period")
	}
}
