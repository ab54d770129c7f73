package sqltext

import (
	"slices"
	"strings"
)

// analysis fills in a Statement from one reading of its text.
type analysis struct {
	*Statement
	dialect Dialect
	args    Arguments
	other   bool // Something in the text is more than a change to the session.
}

func analyze(d Dialect, text string, rest tokens, args Arguments) *Statement {
	a := analysis{Statement: &Statement{Text: text}, dialect: d, args: args}
	var last tokens
	count := 0
	for len(rest) > 0 {
		end := a.statementEnd(rest)
		if end > 0 {
			last = rest[:end]
			count++
			a.statement(last)
		}
		rest = rest.from(end + 1)
	}
	if a.Opaque {
		a.raise(MayWrite)
	}
	if a.Effect == MayWrite && a.Touches(Transaction) {
		a.raise(Writes) // It would get out of a read-only transaction around it.
	}
	a.OnlySession = !a.other && a.Effect == Reads && len(a.Changes) > 0
	if count == 1 && d == Postgres && a.Effect != Writes {
		a.Names = plainNames(last)
	}
	return a.Statement
}

func (a *analysis) raise(e Effect) { a.Effect = max(a.Effect, e) }

func (a *analysis) change(kind ChangeKind, name string, undo bool) {
	a.Changes = append(a.Changes, Change{kind, name, undo})
}

// statementEnd returns where the first statement ends. The body of a routine has
// semicolons of its own.
func (a *analysis) statementEnd(ts tokens) int {
	end := ts.index(";")
	if !ts.at(0).is("create") {
		return end
	}
	if a.dialect == MySQL {
		if ts[:end].has("procedure", "function", "trigger", "event") && ts[:end].has("begin") {
			return len(ts)
		}
		return end
	}
	begin := ts[:end].index("begin")
	routine := ts.from(1).skip("or", "replace").at(0).is("function", "procedure")
	if !routine || !ts.at(begin+1).is("atomic") {
		return end
	}
	// The END of a CASE never comes first in a statement, and that of the body does.
	at := begin + 2
	for at < len(ts) && !ts[at].is("end") {
		at += ts[at:].index(";") + 1
	}
	return min(at, len(ts)) + ts.from(at).index(";")
}

// statement looks at a single statement.
func (a *analysis) statement(ts tokens) {
	first := ts.skip("(").at(0)
	switch {
	case first.is("set"):
		a.set(ts)
	case first.is("select", "with", "values", "table"), first.is("do") && a.dialect == MySQL:
		a.query(ts)
	case a.sessionCommand(ts):
	default:
		a.other = true
		if !a.transactionCommand(ts) {
			a.command(ts)
		}
	}
}

// transactionCommand reports whether the statement is one that controls transactions.
func (a *analysis) transactionCommand(ts tokens) bool {
	first := ts.at(0)
	rest := ts.from(1)
	switch {
	case first.is("savepoint"):
		a.Savepoint = SetsSavepoint
	case first.is("release"):
	case first.is("rollback") && rest.has("to"):
		a.Savepoint = ReturnsToSavepoint
	case first.is("begin") && !rest.has("atomic"), first.is("start") && rest.at(0).is("transaction"):
		a.change(Transaction, "", false)
	case first.is("xa") && rest.at(0).is("recover"):
	case first.is("xa"), first.is("commit", "rollback") && rest.at(0).is("prepared"):
		a.Ends = true
		a.raise(Writes)
	case first.is("commit", "end", "abort", "rollback"), first.is("prepare") && rest.at(0).is("transaction") && !rest.has("as"):
		a.Ends = true
		chains := rest.has("chain") && !rest.has("no")
		a.change(Transaction, "", !chains)
	default:
		return false
	}
	return true
}

// command looks at any statement that has no function of its own here.
func (a *analysis) command(ts tokens) {
	first := ts.at(0)
	rest := ts.from(1)
	switch {
	case first.is("show", "fetch", "move", "close", "help", "lock", "checksum"):
	case first.is("explain", "describe", "desc"):
		a.explain(rest)
	case first.is("declare"):
		query := rest.index("for")
		if rest[:query].has("hold") && !rest[:query].has("without") {
			a.change(Object, rest.name(), false)
		}
		a.query(rest.from(query + 1))
	case first.is("call", "do", "execute"):
		a.Opaque = true
		if first.is("call") {
			a.Calls = append(a.Calls, rest.at(rest.index("(")-1).text)
		} else {
			a.Calls = append(a.Calls, Unknown)
		}
		a.expressions(rest.from(rest.index("(")))
	case first.is("notify"):
		a.notify(ts)
	case first.is("insert", "update", "delete", "merge", "replace"):
		a.raise(Writes)
		a.expressions(ts)
	case first.is("create", "drop") && rest.skip("or", "replace", "global", "local").at(0).is("temp", "temporary"):
		a.raise(Writes)
		if !rest.has("commit") || !rest.has("drop") {
			name := rest.from(rest.index("table", "view", "sequence")+1).skip("if", "not", "exists").name()
			a.change(Object, name, first.is("drop"))
		}
	default:
		a.raise(Writes)
		a.Opaque = a.Opaque || first.is("begin") // MariaDB's BEGIN NOT ATOMIC
	}
}

// explain knows that only EXPLAIN ANALYZE runs its statement.
func (a *analysis) explain(ts tokens) {
	start := ts.index("select", "with", "values", "table", "insert", "update", "delete", "merge", "replace", "create", "execute", "declare", "refresh")
	runs := slices.ContainsFunc(ts[:start], func(t token) bool { return t.is("analyze", "analyse") })
	if runs {
		a.statement(ts[start:])
	}
}

// query looks at a SELECT or the like.
func (a *analysis) query(ts tokens) {
	withClause := ts.skip("(").at(0).is("with")
	for i, t := range ts {
		before := ts.at(i - 1)
		after := ts.at(i + 1)
		switch {
		case t.is("from", "table"):
			a.other = true
		case before.is(".", "as"): // It is the name of a column.
		case t.is("into") && after.kind == placeholder && a.dialect == MySQL:
			a.change(Object, after.text, false)
		case t.is("into"):
			a.raise(Writes)
			if after.is("temp", "temporary") {
				a.change(Object, ts.from(i+2).skip("table").name(), false)
			}
		case withClause && t.is("update", "delete") && !before.is("for", "key"):
			a.raise(Writes)
		case t.is("next") && after.is("value") && ts.at(i+2).is("for"):
			a.raise(Writes)
		}
	}
	changes := len(a.Changes)
	a.expressions(ts)
	if len(a.Changes) == changes {
		a.other = true
	}
}

// notify turns NOTIFY channel, 'payload' into a query that returns nothing.
func (a *analysis) notify(ts tokens) {
	a.raise(Writes)
	payload := "''"
	switch {
	case !ts.at(1).isName():
		return
	case len(ts) == 4 && ts[2].is(",") && ts[3].kind == literal:
		payload = a.Text[ts[3].start:ts[3].end]
	case len(ts) != 2:
		return
	}
	// The cast cuts a long name short, as the server does with an identifier.
	channel := "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(ts[1].text) + "'::name"
	a.notifications = append(a.notifications, edit{ts[0].start, ts[len(ts)-1].end, func(before, after string) string {
		return "SELECT WHERE " + before + channel + ", " + payload + after + " IS NULL"
	}})
}

// plainNames returns the identifiers of a query, or nil if it locks rows or has
// a name that might be spelled otherwise in the server's catalog.
func plainNames(ts tokens) []string {
	if !ts.at(0).is("select", "with") {
		return nil
	}
	names := make([]string, 0, len(ts))
	for i, t := range ts {
		escaped := t.is("&") && ts.at(i-1).is("u")
		if escaped || t.is("update", "share") {
			return nil
		}
		if !t.isName() {
			continue
		}
		// The functions like table_to_xml are stable, yet read a view that a string names.
		if strings.ContainsFunc(t.text, func(r rune) bool { return r >= 0x80 }) || strings.Contains(t.text, "_to_xml") {
			return nil
		}
		names = append(names, t.text)
	}
	return names
}
