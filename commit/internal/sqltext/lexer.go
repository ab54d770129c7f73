package sqltext

import (
	"slices"
	"strings"
)

// tokenKind tells words, strings and the like apart.
type tokenKind uint8

const (
	none        tokenKind = iota // There is no token at this position.
	word                         // A keyword, or an identifier without quotes.
	quoted                       // An identifier in quotes.
	literal                      // A string.
	number                       // A number.
	placeholder                  // $1, or a name after @: a named argument of pgx, or a variable of MySQL.
	symbol                       // Any other single byte.
)

// token is one piece of a statement, with its place in the text.
type token struct {
	kind       tokenKind
	text       string // A word is in lower case, and quotes are taken off.
	start, end int
}

// is reports whether the token is one of some keywords or symbols.
func (t token) is(texts ...string) bool {
	if t.kind != word && t.kind != symbol {
		return false
	}
	return slices.Contains(texts, t.text)
}

func (t token) isName() bool { return t.kind == word || t.kind == quoted }

// lexer splits a text into tokens, and leaves out comments.
type lexer struct {
	dialect     Dialect
	text        string
	backslashes bool // A backslash escapes the next byte in an ordinary string.

	at       int
	tokens   tokens
	unclosed bool // The text ended inside quotes.
}

func lex(d Dialect, text string, backslashes bool) lexer {
	l := lexer{dialect: d, text: text, backslashes: backslashes, tokens: make(tokens, 0, min(len(text)/4+1, 256))}
	for l.at < len(text) {
		if !l.skipSpace() {
			l.next()
		}
	}
	return l
}

// skipSpace skips a space or a comment, and reports whether there was one.
func (l *lexer) skipSpace() bool {
	rest := l.text[l.at:]
	switch {
	case rest[0] <= ' ':
		l.at++
	case l.startsLineComment(rest):
		ends := "\n"
		if l.dialect == Postgres {
			ends = "\r\n"
		}
		l.skipWhile(func(b byte) bool { return strings.IndexByte(ends, b) < 0 })
	case l.dialect == MySQL && (strings.HasPrefix(rest, "/*!") || strings.HasPrefix(rest, "/*M!")):
		// The server runs what is in such a comment, after a version number.
		l.at += strings.IndexByte(rest, '!') + 1
		l.skipWhile(isDigit)
	case strings.HasPrefix(rest, "/*"):
		l.skipBlockComment()
	case l.dialect == MySQL && strings.HasPrefix(rest, "*/") && !strings.HasPrefix(rest, "*/*"):
		l.at += 2
	default:
		return false
	}
	return true
}

func (l *lexer) startsLineComment(rest string) bool {
	dashes := strings.HasPrefix(rest, "--")
	if l.dialect == Postgres {
		return dashes
	}
	return rest[0] == '#' || dashes && (len(rest) == 2 || rest[2] <= ' ')
}

// skipBlockComment knows that comments nest on PostgreSQL alone.
func (l *lexer) skipBlockComment() {
	l.at += 2
	for depth := 1; depth > 0 && l.at < len(l.text); {
		rest := l.text[l.at:]
		switch {
		case strings.HasPrefix(rest, "*/"):
			depth--
			l.at += 2
		case strings.HasPrefix(rest, "/*") && l.dialect == Postgres:
			depth++
			l.at += 2
		default:
			l.at++
		}
	}
}

func (l *lexer) skipWhile(matches func(byte) bool) {
	for l.at < len(l.text) && matches(l.text[l.at]) {
		l.at++
	}
}

// next reads one token.
func (l *lexer) next() {
	start := l.at
	first := l.text[start]
	second := byte(0)
	if start+1 < len(l.text) {
		second = l.text[start+1]
	}
	postgres := l.dialect == Postgres
	startsEscapeString := second == '\'' && (first == 'e' || first == 'E')
	var t token
	switch {
	case first == '\'':
		t = token{kind: literal, text: l.quotedText(l.backslashes || l.continuesEscapeString())}
	case postgres && startsEscapeString:
		l.at++
		t = token{kind: literal, text: l.quotedText(true)}
	case first == '"':
		// On MySQL this is mostly a string, which does no harm as a name.
		t = token{kind: quoted, text: l.quotedText(!postgres && l.backslashes)}
	case first == '`' && !postgres:
		t = token{kind: quoted, text: l.quotedText(false)}
	case first == '$' && isDigit(second) && postgres:
		l.at++
		l.skipWhile(isDigit)
		t = token{kind: placeholder, text: l.text[start:l.at]}
	case first == '$' && postgres:
		t = l.dollarString()
	case first == '@' && !postgres:
		l.skipWhile(func(b byte) bool { return b == '@' || b == '.' || isWordByte(b) })
		t = token{kind: placeholder, text: lower(l.text[start:l.at])}
	case isDigit(first):
		l.skipWhile(isDigit)
		t = token{kind: number, text: l.text[start:l.at]}
	case isWordByte(first):
		l.skipWhile(isWordByte)
		t = token{kind: word, text: lower(l.text[start:l.at])}
	default:
		l.at++
		t = token{kind: symbol, text: l.text[start:l.at]}
	}
	t.start = start
	t.end = l.at
	l.tokens = append(l.tokens, t)
}

// continuesEscapeString reports whether the last token was PostgreSQL's E'…'. A
// string that follows one is a part of it, with the same rules.
func (l *lexer) continuesEscapeString() bool {
	for i := len(l.tokens) - 1; l.tokens.at(i).kind == literal; i-- {
		first := l.text[l.tokens[i].start]
		if first == 'e' || first == 'E' {
			return true
		}
	}
	return false
}

// quotedText reads up to the closing quote. Escapes are left as they are.
func (l *lexer) quotedText(backslashes bool) string {
	quote := l.text[l.at : l.at+1]
	l.at++
	start := l.at
	for l.at < len(l.text) {
		switch {
		case backslashes && l.text[l.at] == '\\':
			l.at += 2
		case l.text[l.at] != quote[0]:
			l.at++
		case strings.HasPrefix(l.text[l.at+1:], quote):
			l.at += 2
		default:
			l.at++
			return strings.ReplaceAll(l.text[start:l.at-1], quote+quote, quote)
		}
	}
	l.at = len(l.text)
	l.unclosed = true
	return l.text[start:]
}

// dollarString reads PostgreSQL's $tag$…$tag$, or else a lone dollar sign.
func (l *lexer) dollarString() token {
	start := l.at
	l.at++
	l.skipWhile(func(b byte) bool { return b != '$' && isWordByte(b) })
	if !strings.HasPrefix(l.text[l.at:], "$") {
		l.at = start + 1
		return token{kind: symbol, text: "$"}
	}
	l.at++
	body, rest, closed := strings.Cut(l.text[l.at:], l.text[start:l.at])
	l.at = len(l.text) - len(rest)
	l.unclosed = !closed
	return token{kind: literal, text: body}
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

func isWordByte(b byte) bool {
	letter := 'a' <= b && b <= 'z' || 'A' <= b && b <= 'Z' || b >= 0x80
	return letter || isDigit(b) || b == '_' || b == '$'
}

// lower folds ASCII alone, as PostgreSQL does with an identifier.
func lower(text string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, text)
}

// tokens is a run of tokens. Its methods take any position, even one out of range.
type tokens []token

func (ts tokens) at(i int) token {
	if i < 0 || i >= len(ts) {
		return token{}
	}
	return ts[i]
}

func (ts tokens) from(i int) tokens { return ts[min(i, len(ts)):] }

// skip drops tokens from the start for as long as they are among some keywords.
func (ts tokens) skip(texts ...string) tokens {
	for ts.at(0).is(texts...) {
		ts = ts[1:]
	}
	return ts
}

// index returns the position of the first of some keywords or symbols that is
// outside all parentheses, or len(ts).
func (ts tokens) index(texts ...string) int {
	depth := 0
	for i, t := range ts {
		switch {
		case depth == 0 && t.is(texts...):
			return i
		case t.is("(", "["):
			depth++
		case t.is(")", "]"):
			depth = max(0, depth-1)
		}
	}
	return len(ts)
}

func (ts tokens) has(texts ...string) bool { return ts.index(texts...) < len(ts) }

// list splits the tokens at commas.
func (ts tokens) list() []tokens {
	var items []tokens
	for len(ts) > 0 {
		end := ts.index(",")
		items = append(items, ts[:end])
		ts = ts.from(end + 1)
	}
	return items
}

// name returns the dotted name at the start, in lower case.
func (ts tokens) name() string {
	name := ts.at(0).text
	for i := 1; ts.at(i).is("."); i += 2 {
		name += "." + ts.at(i+1).text
	}
	return lower(name)
}
