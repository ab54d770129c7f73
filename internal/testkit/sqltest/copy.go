package sqltest

import "testing"

// Standby starts a PostgreSQL server that streams from this one, under the
// application name "standby". SELECT pg_promote() makes it a primary.
func (s *Server) Standby(t testing.TB) *Server {
	t.Helper()
	return s.derive(t, nil, func(standby *Server) []string {
		source := s.Kind.dsn(s.Addr, "admin", s.password, "") + "&application_name=standby"
		return []string{s.tool("pg_basebackup"), "-d", source, "-D", standby.DataDir(), "-R", "-c", "fast", "--no-sync"}
	})
}

// Copy starts a server on a copy of this one's files. This one must be killed first.
func (s *Server) Copy(t testing.TB, args ...string) *Server {
	t.Helper()
	return s.derive(t, args, func(twin *Server) []string { return []string{"cp", "-a", s.DataDir(), twin.DataDir()} })
}

func (s *Server) derive(t testing.TB, args []string, fill func(*Server) []string) *Server {
	t.Helper()
	return launchOwn(t, &Server{Kind: s.Kind, password: s.password, fill: fill}, args)
}
