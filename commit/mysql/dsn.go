package mysql

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

var errForm = errors.New("invalid DSN: want mysql://user:password@host:port/database or user:password@tcp(host:port)/database")

// parseDSN takes a URL or the driver's own form, and never shows a password.
func parseDSN(dsn string) (cfg *gomysql.Config, err error) {
	dsn = sqlbranch.Tidy(dsn)
	scheme, rest := sqlbranch.CutScheme(dsn)
	switch scheme {
	case "":
		cfg, err = gomysql.ParseDSN(dsn)
	case "mysql", "mysql2", "mariadb":
		cfg, err = parseURL(rest)
	default:
		return nil, fmt.Errorf("invalid DSN: its scheme is %s, not mysql", scheme)
	}
	if errors.Is(err, errForm) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w (%w)", errForm, sqlbranch.Conceal(strings.TrimPrefix(err.Error(), "invalid DSN: "), dsn))
	}
	// The driver ends the user at the first colon, so these were meant as more.
	if strings.ContainsAny(cfg.User, "=;") && strings.HasPrefix(cfg.Passwd, "//") {
		return nil, errForm
	}
	if cfg.Net == "tcp" {
		host, port, err := net.SplitHostPort(cfg.Addr)
		_, badPort := net.LookupPort("tcp", port)
		if err != nil || badPort != nil || !sqlbranch.IsHost(host) {
			return nil, fmt.Errorf("%w (its host or port is malformed)", errForm)
		}
	}
	for key := range cfg.Params {
		// The driver would send it to the server in a SET.
		if strings.EqualFold(key, "password") {
			return nil, fmt.Errorf("%w (password is no parameter of the second)", errForm)
		}
	}
	return cfg, nil
}

// A URL, after its scheme. The login ends at the last @ that a host follows, so
// a password works whether it is escaped or not. Migration tools put the
// driver's own tcp(…) in place of the host.
var (
	loginless = regexp.MustCompile(`^()(\w+\([^()@]*\)|[^/?@:]*(?::\d+)?|\[[^\]]*\](?::\d+)?)(?:/([^/?@]*))?(?:\?([\w.-]+=.*)?)?$`)
	withLogin = regexp.MustCompile(`^(.*?)@(\w+\([^()@]*\)|[^/?@]*)(?:/([^/?@]*))?(?:\?([\w.-]+=.*)?)?$`)
)

func parseURL(rest string) (*gomysql.Config, error) {
	parts := loginless.FindStringSubmatch(rest)
	if parts == nil {
		parts = withLogin.FindStringSubmatch(rest)
	}
	if parts == nil {
		return nil, errForm
	}
	user, password, _ := strings.Cut(parts[1], ":")
	user = unescape(user)
	password = unescape(password)
	address := parts[2]
	database := parts[3]
	if !strings.HasSuffix(address, ")") {
		if strings.HasSuffix(address, "]") {
			address += ":3306"
		}
		address = "tcp(" + address + ")"
	}

	var params []string
	for pair := range strings.SplitSeq(parts[4], "&") {
		key, value, _ := strings.Cut(pair, "=")
		switch strings.ToLower(key) {
		case "":
		case "user":
			user = unescape(value)
		case "password":
			password = unescape(value)
		case "socket", "unix_socket":
			address = "unix(" + unescape(value) + ")"
		case "ssl-mode", "ssl_mode", "sslmode", "ssl", "usessl":
			mode, known := tlsModes[strings.ToLower(value)]
			if !known {
				return nil, fmt.Errorf("%w (for this %s, register a TLS configuration with the driver and name it in tls)", errForm, key)
			}
			params = append(params, "tls="+mode)
		default:
			params = append(params, key+"="+strings.ReplaceAll(value, "/", "%2F"))
		}
	}
	cfg, err := gomysql.ParseDSN(address + "/" + database + "?" + strings.Join(params, "&"))
	if err == nil {
		cfg.User = user
		cfg.Passwd = password
	}
	return cfg, err
}

// tlsModes turns other clients' words into the driver's, and never weakens one.
var tlsModes = map[string]string{
	"disabled": "false", "disable": "false", "false": "false",
	"preferred": "preferred", "prefer": "preferred",
	"required": "skip-verify", "require": "skip-verify",
	"verify_ca": "true", "verify-ca": "true", "verify_identity": "true", "verify-full": "true", "true": "true",
}

// unescape leaves alone a text that was never escaped, as a lone % shows.
func unescape(text string) string {
	plain, _ := url.PathUnescape(text)
	return cmp.Or(plain, text)
}
