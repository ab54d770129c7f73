package sqltext

import "strings"

// DefaultIsolation names the setting for the level of a session's later
// transactions, however a statement spells it.
const DefaultIsolation = "default_transaction_isolation"

// settingNames gives the usual name of a setting that has a syntax of its own.
var settingNames = map[Dialect]map[string]string{
	Postgres: {
		"time": "timezone", "schema": "search_path", "names": "client_encoding", "xml": "xmloption",
		"authorization": "session_authorization", "characteristics": DefaultIsolation,
	},
	MySQL: {"transaction": DefaultIsolation, "tx_isolation": DefaultIsolation, "transaction_isolation": DefaultIsolation},
}

func (a *analysis) settingName(name string) string {
	if usual, ok := settingNames[a.dialect][name]; ok {
		return usual
	}
	return name
}

// sessionCommand reports whether the statement is one, other than SET, that only
// changes the session.
func (a *analysis) sessionCommand(ts tokens) bool {
	first := ts.at(0)
	rest := ts.from(1)
	name := rest.skip("prepare", "session").name()
	if name == "all" {
		name = All
	}
	switch {
	case first.is("reset") && a.dialect == Postgres:
		a.change(Setting, a.settingName(name), true)
	case first.is("discard") && name == All:
		a.change(Setting, All, true)
		a.change(Setting, "role", true)
		a.change(Lock, All, true)
		a.change(Object, All, true)
	case first.is("discard"):
	case first.is("use"):
		a.change(Setting, "database", false)
	case first.is("listen"), first.is("prepare") && rest.has("as", "from"):
		a.change(Object, name, false)
	case first.is("unlisten", "deallocate"):
		if name == All {
			name = Unknown // Objects of other kinds stay.
		}
		a.change(Object, name, true)
	case first.is("lock", "unlock") && a.dialect == MySQL:
		a.change(Object, "table locks", first.is("unlock"))
	default:
		return false
	}
	return true
}

func (a *analysis) set(ts tokens) {
	if a.dialect == MySQL {
		a.setOnMySQL(ts.from(1))
		return
	}
	local := ts.at(1).is("local")
	target := ts.from(1).skip("local", "session")
	name := a.settingName(target.name())
	switch {
	case name == "transaction", name == "constraints", strings.HasPrefix(name, "transaction_"):
		a.other = true
	case local:
		a.other = true
		a.Locals = append(a.Locals, name)
	default:
		last := ts[len(ts)-1]
		a.change(Setting, name, last.is("default") || name == "role" && last.is("none"))
	}
}

func (a *analysis) setOnMySQL(ts tokens) {
	first := ts.at(0)
	switch {
	case first.is("statement"):
		a.statement(ts.from(ts.index("for") + 1))
		return
	case first.is("password", "default"):
		a.raise(Writes)
		return
	case first.is("transaction"):
		a.change(Object, "next transaction", false)
		return
	}
	for _, assignment := range ts.list() {
		target := assignment.skip("session", "local")
		name := strings.NewReplacer("@@session.", "", "@@local.", "", "@@", "").Replace(target.name())
		value := target.from(target.index("=") + 1)
		scope, _, _ := strings.Cut(name, ".")
		switch {
		case scope == "global" || strings.HasPrefix(scope, "persist"):
			a.raise(Writes)
		case strings.HasPrefix(name, "@"):
			a.change(Object, name, len(value) == 1 && value[0].is("null"))
		default:
			a.change(Setting, a.settingName(name), restores(name, value))
		}
		a.expressions(value)
	}
}

// restores reports whether a value is the one that a MySQL session starts with.
func restores(name string, value tokens) bool {
	if len(value) != 1 {
		return false
	}
	on := value[0].text == "1" || value[0].is("on", "true")
	startsOn := name == "foreign_key_checks" || name == "unique_checks" || name == "autocommit"
	return value[0].is("default") || on && startsOn
}

// setConfig looks at the arguments of PostgreSQL's set_config(name, value, is_local).
func (a *analysis) setConfig(args []tokens) {
	name := Unknown
	duration := ""
	if len(args) == 3 {
		duration = a.constant(args[2])
		known := a.constant(args[0])
		if known != "" {
			name = known
		}
	}
	local := duration == "true" || duration == "t" || duration == "on"
	lasting := duration == "false" || duration == "f" || duration == "off"
	if !lasting {
		a.Locals = append(a.Locals, name)
	}
	if !local {
		a.change(Setting, name, false)
	}
}

// constant returns, in lower case, the value of an expression that is a string,
// a truth value or a placeholder for one. It returns "" for any other.
func (a *analysis) constant(ts tokens) string {
	cast := ts.index(":")
	if len(ts) == cast+3 {
		ts = ts[:cast]
	}
	var value any
	first := ts.at(0)
	switch {
	case len(ts) == 1 && (first.kind == literal || first.is("true", "false")):
		value = first.text
	case a.args == nil:
	case len(ts) == 1 && first.kind == placeholder:
		value = a.args(first.text)
	case len(ts) == 2 && first.is("@"):
		value = a.args(a.Text[first.start:ts[1].end])
	}
	switch value := value.(type) {
	case string:
		return lower(value)
	case bool:
		if value {
			return "true"
		}
		return "false"
	}
	return ""
}
