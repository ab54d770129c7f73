package postgres

import (
	"errors"
	"regexp"
	"strings"
)

var errEnding = errors.New("a statement in a transaction must not end it: use BeginTx, or return from the function")

var (
	// inert matches comments and quoted text: a block comment and a dollar quote by their start.
	inert  = regexp.MustCompile(`(?s)--[^\r\n]*|/\*|\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\B\$(?:[\pL_][\pL\d_]*)?\$`)
	ending = regexp.MustCompile(`(?i)^\s*(?:(?:COMMIT|END|ABORT|PREPARE\s+TRANSACTION)\b|ROLLBACK(?:\s+WORK|\s+TRANSACTION)?\s*(?:AND\b|$))`)
)

// vet refuses a statement that would end the transaction, since the server
// would obey it and commit this database's share alone.
func vet(query string) error {
	if strings.Contains(strings.TrimRight(query, "; \n"), ";") || strings.Contains(query, "--") || strings.Contains(query, "/*") {
		query = blank(query)
	}
	for statement := range strings.SplitSeq(query, ";") {
		if ending.MatchString(statement) {
			return errEnding
		}
	}
	return nil
}

// blank leaves out what inert matches.
func blank(query string) string {
	var code strings.Builder
	for {
		at := inert.FindStringIndex(query)
		if at == nil {
			return code.String() + query
		}
		code.WriteString(query[:at[0]] + " ")
		match := query[at[0]:at[1]]
		switch query = query[at[1]:]; match[0] {
		case '$':
			_, query, _ = strings.Cut(query, match)
		case '/':
			query = afterComment(query)
		}
	}
}

// afterComment skips the rest of a block comment, and those nested in it.
func afterComment(query string) string {
	for depth := 1; depth > 0 && query != ""; {
		switch {
		case strings.HasPrefix(query, "/*"):
			depth, query = depth+1, query[2:]
		case strings.HasPrefix(query, "*/"):
			depth, query = depth-1, query[2:]
		default:
			query = query[1:]
		}
	}
	return query
}
