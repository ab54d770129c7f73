package sqlbranch

import (
	"errors"
	"net"
	"regexp"
	"strings"
)

// Tidy removes what files and shells leave around a DSN.
func Tidy(dsn string) string {
	dsn = strings.TrimSpace(strings.TrimPrefix(dsn, "\ufeff"))
	n := len(dsn)
	opensQuote := strings.HasPrefix(dsn, `"`) || strings.HasPrefix(dsn, "'")
	if opensQuote && n >= 2 && dsn[0] == dsn[n-1] {
		return dsn[1 : n-1]
	}
	return dsn
}

var scheme = regexp.MustCompile(`^(?i)(?:jdbc:)?([a-z][a-z0-9]*)(?:\+\w+)?://`)

// CutScheme splits a URL after its "://". The scheme is in lower case, without
// what JDBC and SQLAlchemy add to it, and empty if the DSN is no URL.
func CutScheme(dsn string) (name, rest string) {
	match := scheme.FindStringSubmatch(dsn)
	if match == nil {
		return "", dsn
	}
	return strings.ToLower(match[1]), dsn[len(match[0]):]
}

var (
	// In a DSN that does not parse, a password may reach as far as these do.
	secrets = regexp.MustCompile(`(?is):(.*)@|(?:password|pwd)\s*=(.*)`)
	words   = regexp.MustCompile(`[\pL\pN]+`)
)

// Conceal returns a parser's error with every word blanked that may be part of
// the DSN's password. It wraps nothing, since the cause holds the DSN.
func Conceal(message, dsn string) error {
	_, dsn = CutScheme(dsn)
	secret := make(map[string]bool)
	for _, match := range secrets.FindAllStringSubmatch(dsn, -1) {
		for _, word := range words.FindAllString(match[1]+" "+match[2], -1) {
			secret[word] = true
		}
	}
	return errors.New(words.ReplaceAllStringFunc(message, func(word string) string {
		if secret[word] {
			return "xxx"
		}
		return word
	}))
}

// Outage reports whether an error is the network's, and not that of an address
// which can never work.
func Outage(err error) bool {
	var (
		network net.Error
		unknown net.UnknownNetworkError
		address *net.AddrError
	)
	return errors.As(err, &network) && !errors.As(err, &unknown) && !errors.As(err, &address)
}

var host = regexp.MustCompile(`^[\pL\pN_.:%-]*$`)

// IsHost reports whether a text could be a host's name or address. One that
// cannot is a piece of something else, and would pass for a server that is down.
func IsHost(text string) bool { return host.MatchString(text) }
