package sqlhandle

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// Each script is the statements of one sql.Conn, each after the place where it runs.
// The ledger must allow all but the last, which it must refuse if that ends in "!".
func TestLedger(t *testing.T) {
	for _, script := range []string{
		"outside: SELECT 1 | tx: INSERT INTO t VALUES (1) | outside: SELECT 1",
		"outside: SET search_path = a | tx: SELECT 1!",
		"outside: SET search_path = a | outside: RESET search_path | tx: SELECT 1",
		"outside: SET search_path = a | tx: SET search_path = b | tx: SELECT 1",
		"outside: SET ROLE a | outside: RESET ALL | tx: SELECT 1!",
		"outside: SET ROLE a | outside: DISCARD ALL | tx: SELECT 1",
		"tx: SET search_path = a | outside: SELECT 1!",
		"tx: SET search_path = a | another: SELECT 1!",
		"tx: SET LOCAL search_path = a | outside: SELECT 1",
		"outside: SELECT pg_advisory_lock(1) | tx: SELECT 1",
		"tx: SELECT pg_advisory_lock(1) | outside: SELECT 1!",
		"tx: SELECT pg_advisory_lock(1) | tx: SELECT pg_advisory_lock(2) | tx: SELECT pg_advisory_unlock(1) | outside: SELECT 1!",
		"tx: SELECT pg_advisory_lock(1) | tx: SELECT pg_advisory_unlock(1) | outside: SELECT 1",
		"outside: CREATE TEMP TABLE t () | tx: SELECT 1!",
		"outside: SELECT enter_tenant(1) | tx: SELECT 1!",
		"outside: BEGIN | tx: SELECT 1!",
		"outside: BEGIN | outside: COMMIT | tx: SELECT 1",
		"outside: INSERT INTO t VALUES (1) | tx: SELECT lastval()!",
		"tx: INSERT INTO t VALUES (1) | tx: SELECT lastval()",
	} {
		var l ledger
		for step := range strings.SplitSeq(script, " | ") {
			step, refuse := strings.CutSuffix(step, "!")
			at, text, _ := strings.Cut(step, ": ")
			s := sqltext.Read(sqltext.Postgres, text, nil)
			err := l.check(s, place(at))
			if errors.Is(err, errOtherSession) != refuse {
				t.Errorf("%s: %q gives %v", script, step, err)
			}
			l.record(s, place(at), true)
		}
	}
}

func TestLedgerIsBoundedAndForgetsNothing(t *testing.T) {
	var l ledger
	for _, format := range []string{"SET app.n%d = 1", "RESET app.n%d"} {
		for i := range 2 * maxStates {
			l.record(sqltext.Read(sqltext.Postgres, fmt.Sprintf(format, i%(maxStates+10)), nil), outside, true)
		}
		if len(l.states) > maxStates+1 || !l.holds(outside) {
			t.Errorf("after %q the ledger has %d entries", format, len(l.states))
		}
	}
}
