package postgres

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

var (
	errEscape = errors.New("invalid DSN: its host or database is malformed: in a URL's password, write @ as %40 and / as %2F")
	errForm   = errors.New("invalid DSN: want postgres://user:password@host:port/database, or key=value pairs between spaces, with quotes around a value that has a space")

	settingName = regexp.MustCompile(`^[\pL_][\pL\pN_.$-]*$`)
	loginKey    = regexp.MustCompile(`^(?i)(host|server|database|user(name)?|password|pwd)$`)

	// A slash in a URL's password ends the host early, and leaves the real one in the path.
	endsEarly = regexp.MustCompile(`^[^/@]*:[^/@]*/[^?]*@|^[^/]*:[^/]*/[^?]*@[^?]*[/:]`)
)

// parseDSN refuses what pgx would misread, and never shows a password.
func parseDSN(dsn string) (*pgxpool.Config, error) {
	dsn = sqlbranch.Tidy(dsn)
	switch scheme, rest := sqlbranch.CutScheme(dsn); scheme {
	case "":
	case "postgres", "postgresql", "pgx", "pgx5":
		dsn = "postgres://" + rest
		if endsEarly.MatchString(rest) {
			return nil, errEscape
		}
	default:
		return nil, fmt.Errorf("invalid DSN: its scheme is %s, not postgres", scheme)
	}
	cfg, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		if parse, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
			parse.ConnString = ""
		}
		return nil, fmt.Errorf("invalid DSN: %w", sqlbranch.Conceal(strings.TrimPrefix(err.Error(), "cannot parse ``: "), dsn))
	}
	hosts := []string{cfg.ConnConfig.Host}
	for _, other := range cfg.ConnConfig.Fallbacks {
		hosts = append(hosts, other.Host)
	}
	for _, host := range hosts {
		if !sqlbranch.IsHost(host) && !strings.HasPrefix(host, "/") && !filepath.IsAbs(host) {
			return nil, errEscape
		}
	}
	// pgx takes any key that it does not know for a setting of the server's.
	for key, value := range cfg.ConnConfig.RuntimeParams {
		scheme, _ := sqlbranch.CutScheme(sqlbranch.Tidy(value))
		if !settingName.MatchString(key) || loginKey.MatchString(key) || strings.HasPrefix(scheme, "postgres") {
			return nil, errForm
		}
	}
	return cfg, nil
}
