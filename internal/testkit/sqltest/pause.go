package sqltest

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// Pause freezes a server that is the test's own, until resume or the end of the
// test. Where /proc does not list PostgreSQL's backends, those go on running.
func (s *Server) Pause(t testing.TB) (resume func()) {
	t.Helper()
	thaw := []func(){proctest.Freeze(t, s.process)}
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", s.process.Pid))
	for child := range strings.FieldsSeq(string(children)) {
		pid, _ := strconv.Atoi(child)
		p, err := os.FindProcess(pid)
		if err == nil {
			thaw = append(thaw, proctest.Freeze(t, p))
		}
	}
	return func() {
		for _, f := range thaw {
			f()
		}
	}
}
