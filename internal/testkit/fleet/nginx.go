package fleet

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// nginxConfig leaves all that concerns proxying at its default. It runs nginx as
// one process, so that killing that leaves nothing behind.
const nginxConfig = `daemon off;
master_process off;
pid pid;
error_log stderr;
events {}
http {
	access_log off;
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	proxy_cache_path cache keys_zone=answers:1m;
	upstream replicas { %s }
	server {
		listen %s;
		location / {
			proxy_pass http://replicas;
			%s
		}
	}
}
`

// BehindNginx returns a route as it is reached through a stock nginx, which
// alternates among a service's replicas. The directives are added to its location,
// where "proxy_cache answers;" turns a cache on.
//
// Without nginx the test skips, or fails if NBAC_NGINX is "require".
func (c *Case) BehindNginx(s *Service, route *Route, directives ...string) *Route {
	c.Helper()
	bin := findNginx()
	if bin == "" && os.Getenv("NBAC_NGINX") == "require" {
		c.Fatal("nginx is missing: install Debian's nginx-light, or the like")
	}
	if bin == "" {
		c.Skip("nginx is missing: install Debian's nginx-light, or the like")
	}

	var servers string
	for _, r := range s.Replicas {
		servers += fmt.Sprintf("server %s; ", r.Server.Listener.Addr())
	}
	dir := c.TempDir()
	addr := proctest.Addr(c)
	config := fmt.Sprintf(nginxConfig, servers, addr, strings.Join(directives, "\n"))
	c.Must(os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600))
	proctest.Start(c, "nginx", bin, "-p", dir, "-e", "stderr", "-c", "nginx.conf")
	proctest.Eventually(c, func() error {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return &Route{URL: "http://" + addr + route.Path, Path: route.Path}
}

func findNginx() string {
	for _, name := range []string{"nginx", "/usr/sbin/nginx"} {
		path, err := exec.LookPath(name)
		if err == nil {
			return path
		}
	}
	return ""
}
