package sqltext

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// describe writes down all that is notable of a statement.
func describe(s *Statement) string {
	notes := []string{[]string{"reads", "may write", "writes"}[s.Effect]}
	add := func(holds bool, note string) {
		if holds {
			notes = append(notes, note)
		}
	}
	add(s.Ends, "ends")
	add(s.Savepoint == SetsSavepoint, "savepoint")
	add(s.Savepoint == ReturnsToSavepoint, "returns")
	add(s.Recalls, "recalls")
	add(len(s.Calls) > 0, "calls "+strings.Join(s.Calls, " "))
	add(len(s.Locals) > 0, "local "+strings.Join(s.Locals, " "))
	for _, c := range s.Changes {
		change := []string{"setting", "lock", "object", "transaction"}[c.Kind] + " " + c.Name
		add(c.Undo, "-"+strings.TrimSpace(change))
		add(!c.Undo, "+"+strings.TrimSpace(change))
	}
	add(s.OnlySession, "only")
	return strings.Join(notes, ", ")
}

var samples = map[Dialect]map[string][]string{
	Postgres: {
		"reads": {
			"", " ; ", "SELECT count(*), t.delete FROM t WHERE a IN (1) FOR NO KEY UPDATE", "(SELECT 1) UNION (SELECT 2)", "SHOW all",
			`SELECT '; COMMIT', "; end", $a$; COMMIT $$ $a$ -- ; commit`, `SELECT 'C:\', '; COMMIT'`, "/* /* */ ; COMMIT */ TABLE t",
			"SELECT E'a'\n'\\'; COMMIT; --'", "EXPLAIN DELETE FROM t", "WITH a (b) AS (SELECT 1::numeric(3)) SELECT * FROM a FOR UPDATE",
			"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "SELECT pg_catalog.lower('A'), pg_advisory_xact_lock(1)",
		},
		"writes": {
			"INSERT INTO s.t (a) VALUES (now()) ON CONFLICT (a) DO NOTHING", "WITH a AS (DELETE FROM t RETURNING 1) SELECT 1", "TRUNCATE t",
			"SELECT 1; update t SET a = 1", "SELECT 1 INTO t", "EXPLAIN (ANALYZE) DELETE FROM t", "NOTIFY a", "SELECT pg_notify('a', '')", "a_name",
			"CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END", "SELECT nextval('s')",
			"CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC END;", "CREATE TEMP TABLE t (a int) ON COMMIT DROP",
		},
		"reads, ends, -transaction": {
			"COMMIT", " end;", "ABORT", "-- x\rROLLBACK", "PREPARE TRANSACTION 'x'", `SELECT '\'; COMMIT --'`, `SELECT '\''; COMMIT; --'`,
			"SELECT 1 AS a$b$; COMMIT; SELECT 1 AS c$b$", "SELECT begin atomic FROM t; END", "commit and no chain",
		},
		"writes, ends, -transaction":                     {"CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; END"},
		"reads, ends, +transaction":                      {"COMMIT AND CHAIN"},
		"reads, savepoint":                               {"/* a */ SAVEPOINT a"},
		"reads, returns":                                 {"ROLLBACK WORK TO a"},
		"reads, recalls":                                 {"SELECT lastval()"},
		"may write, calls f":                             {"SELECT f()", `SELECT * FROM s."f" (1)`, "CALL s.f(1)"},
		"may write, calls lower":                         {"SELECT mine.lower('A')"},
		"may write, calls ?":                             {"DO $$ BEGIN COMMIT; END $$", "EXECUTE plan"},
		"writes, calls f, +transaction":                  {"BEGIN; SELECT f()"},
		"reads, +setting search_path, only":              {"SET search_path TO a, b", "SET SESSION SCHEMA 'a'", "SELECT set_config('Search_Path', $2, false)"},
		"reads, -setting search_path, only":              {"RESET search_path", "SET search_path = DEFAULT"},
		"reads, local app.tenant":                        {"SET LOCAL app.tenant = 1", "SELECT set_config($1::text, f, $3)", "SELECT set_config(@Name, 'a', 't')"},
		"reads, local session_authorization":             {"SET LOCAL SESSION AUTHORIZATION a"},
		"reads, local ?, +setting ?":                     {"SELECT set_config(a, b, c) FROM t"},
		"reads, +lock, only":                             {"SELECT pg_try_advisory_lock(hashtext($1))"},
		"reads, -lock *, only":                           {"SELECT pg_advisory_unlock_all()"},
		"writes, +object t":                              {"CREATE TEMPORARY TABLE IF NOT EXISTS t (a int)"},
		"reads, +object transaction, only":               {"PREPARE transaction AS SELECT 1"},
		"reads, +setting " + DefaultIsolation + ", only": {"SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE"},
	},
	MySQL: {
		"reads": {
			"SELECT 'it\\'s; delete', `a;b`, \"; drop\" # ; DELETE", "SELECT 1 /* ; DELETE */ -- ; DELETE", "DESCRIBE t", "XA RECOVER",
			"SELECT REPLACE(a, 'b', 'c') FROM t LOCK IN SHARE MODE", "SET STATEMENT max_statement_time = 1 FOR SELECT 1",
		},
		"writes": {
			"REPLACE INTO t (a) VALUES (1)", "/*!50000 DELETE FROM t */", "SELECT 1--1; DELETE FROM t", "SET GLOBAL a = 1", "SELECT 1 /* /* */; DROP TABLE t",
			"SET STATEMENT a = 1 FOR DELETE FROM t", "CREATE PROCEDURE p() BEGIN SET a = 1; COMMIT; END", "SELECT NEXT VALUE FOR s",
			"INSERT t (a) VALUES (1) ON DUPLICATE KEY UPDATE a = VALUES(a)",
		},
		"writes, ends":       {"XA END 'a'"},
		"may write, calls p": {"CALL p", "DO p()"},
		"reads, +setting foreign_key_checks, only":    {"SET FOREIGN_KEY_CHECKS=0", "/*!40014 SET @@session.foreign_key_checks = 0 */"},
		"reads, -setting foreign_key_checks, only":    {"SET SESSION foreign_key_checks = 1"},
		"reads, +object @a, +setting time_zone, only": {"SET @a := IF(1, 2, 3), time_zone = '+01:00'"},
		"reads, +object @a":                           {"SELECT @a := n FROM t", "SELECT n INTO @a FROM t"},
		"reads, +setting database, only":              {"USE other"},
		"reads, -lock, only":                          {"DO RELEASE_LOCK('a')"},
	},
}

func TestRead(t *testing.T) {
	args := map[string]any{"$1": "app.tenant", "$3": true, "@Name": "app.tenant"}
	for dialect, byDescription := range samples {
		for want, texts := range byDescription {
			for _, text := range texts {
				got := describe(Read(dialect, text, func(name string) any { return args[name] }))
				if got != want {
					t.Errorf("%q: got %q, want %q", text, got, want)
				}
			}
		}
	}
}

func TestNames(t *testing.T) {
	for text, want := range map[string]string{
		`SELECT A, 'b' FROM "C ""d";`: `[select a from C "d]`,
		"SELECT 1 FOR SHARE":          "[]",
		"SELECT 1; SELECT 2":          "[]",
		`SELECT * FROM U&"\0061"`:     "[]",
	} {
		if got := fmt.Sprint(Read(Postgres, text, nil).Names); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestReplaceNotify(t *testing.T) {
	for text, want := range map[string]string{
		"SELECT pg_notify (a, f(b)), 'pg_notify(1)' FROM t": "SELECT <a, f(b)>, 'pg_notify(1)' FROM t",
		`NOTIFY Jobs; NOTIFY "it's", $$x$$`:                 `SELECT WHERE <E'jobs'::name, ''> IS NULL; SELECT WHERE <E'it''s'::name, $$x$$> IS NULL`,
		"CREATE VIEW v AS SELECT pg_notify(a, b)":           "CREATE VIEW v AS SELECT pg_notify(a, b)",
	} {
		s := Read(Postgres, text, nil)
		replaced := s.ReplaceNotify("<", ">")
		if s.Text != want || replaced != (text != want) {
			t.Errorf("got %q and %v, want %q", s.Text, replaced, want)
		}
	}
}

// Any text is read without a panic, and one that ends a transaction still does
// so whatever comes after it.
func TestAnyTextIsRead(t *testing.T) {
	pieces := strings.Fields(`( ) ; , . ' " \ $$ $1 @ : = /* */ /*! -- [ ] create function begin atomic end select set local into explain
		analyze statement for pg_notify pg_notify( set_config( notify declare call temp table e' 1 a`)
	rapid.Check(t, func(t *rapid.T) {
		for range 50 {
			text := strings.Join(rapid.SliceOf(rapid.SampledFrom(pieces)).Draw(t, "pieces"), " ")
			for _, dialect := range []Dialect{Postgres, MySQL} {
				Read(dialect, text, nil).ReplaceNotify("<", ">")
				if !Read(dialect, "COMMIT;"+text, nil).Ends {
					t.Fatalf("%q hides a COMMIT before it", text)
				}
			}
		}
	})
}

func BenchmarkRead(b *testing.B) {
	for b.Loop() {
		Read(Postgres, "UPDATE accounts SET balance = balance + $1, changed = now() WHERE id = $2 RETURNING balance", nil)
	}
}
