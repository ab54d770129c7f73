package proctest

import (
	"os"
	"strings"
	"testing"
)

// Long skips a test unless NBAC_LONG is set. It is for one that would take too much
// of the usual run's time. Its name must start with TestLong, by which .ci/run finds it.
func Long(t *testing.T) {
	t.Helper()
	if !strings.HasPrefix(t.Name(), "TestLong") {
		t.Fatal("the name of a long test must start with TestLong")
	}
	if os.Getenv("NBAC_LONG") == "" {
		t.Skip("it is long: set NBAC_LONG=1 to run it")
	}
}
