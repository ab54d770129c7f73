package httptx_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// released is the last commit whose services speak version 1 of tickets.
const released = "ab2f3c9"

// step is as internal/testkit/scripted reads it.
type step struct {
	Change, Call, Answer string
	Steps                []step
}

// deploy is a service in the middle of an upgrade. It has two replicas of each
// release, behind a balancer that lets a request choose.
type deploy struct {
	balancer string
	addrs    map[string]string // By "old1", "new2" and so on.
}

// startDeploy is given the program of each release.
func startDeploy(c *Case, programs map[string]string, s *fleet.Service, resource string) deploy {
	var witnesses []string
	for _, w := range c.Witnesses {
		witnesses = append(witnesses, w.Addr())
	}

	d := deploy{addrs: make(map[string]string)}
	for release, bin := range programs {
		for _, replica := range []string{release + "1", release + "2"} {
			d.addrs[replica] = proctest.Addr(c)
			proctest.Start(c, resource+" "+replica, bin, d.addrs[replica], strings.Join(witnesses, ","), string(fleet.Secret), resource, s.DB.DSN)
		}
	}
	balancer := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(p *httputil.ProxyRequest) {
		p.Out.URL.Scheme = "http"
		p.Out.URL.Host = d.addrs[p.In.URL.Query().Get("replica")]
	}})
	c.Cleanup(balancer.Close)
	d.balancer = balancer.URL
	return d
}

// awaitMembers waits until each replica has met so many other members.
func (d deploy) awaitMembers(c *Case, members int) {
	for _, addr := range d.addrs {
		url := fmt.Sprint("http://", addr, "/ready?members=", members)
		proctest.Eventually(c, func() error { return failureOf(http.Get(url)) })
	}
}

func failureOf(resp *http.Response, err error) error {
	if err != nil {
		return err
	}
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", resp.Status, body)
	}
	return errors.Join(err, resp.Body.Close())
}

func (d deploy) call(replica string, steps ...step) step {
	return step{Call: d.balancer + "/join?replica=" + replica, Steps: steps}
}

func (d deploy) run(replica string, steps ...step) error {
	script, _ := json.Marshal(steps)
	return failureOf(http.Post("http://"+d.addrs[replica]+"/run", "application/json", bytes.NewReader(script)))
}

func TestLongBesideReleasedServices(t *testing.T) {
	proctest.Long(t)
	t.Parallel()
	const program = "internal/testkit/scripted"
	programs := map[string]string{"old": proctest.BuildAgainst(t, released, program), "new": proctest.Build(t, program)}
	c := fleet.New(t, sqltest.Postgres, fleet.Options{Replicas: 1}).Case(t)
	orders := startDeploy(c, programs, c.Orders, "orders in a deploy")
	stock := startDeploy(c, programs, c.Stock, "stock in a deploy")
	everyone := len(c.Witnesses) + len(c.Orders.Replicas) + len(c.Stock.Replicas) + len(orders.addrs) + len(stock.addrs)
	orders.awaitMembers(c, everyone-1)
	stock.awaitMembers(c, everyone-1)

	put := step{Change: c.SQL("INSERT INTO items (id) VALUES ('row')")}
	bump := step{Change: c.SQL("UPDATE items SET n = n + 1")}
	flush := step{Answer: "flush"}
	fail := step{Answer: "fail"}

	// On one machine a replica's port is known only once it has been called.
	c.Must(stock.run("new1", orders.call("old1"), orders.call("new1")))

	releases := []string{"old", "new"}
	for _, origin := range releases {
		for _, holder := range releases {
			for _, sibling := range releases {
				t.Logf("the origin is %s, the holder %s, and the siblings %s", origin, holder, sibling)
				first := stock.call(holder+"1", put)
				callBack := orders.call(sibling+"2", bump)
				passedOn := stock.call(sibling+"2", bump, callBack, flush)

				sqltest.ExpectError(c, orders.run(origin+"1", put, first, passedOn, fail), "told to fail")
				c.Holds(c.Stock, "")
				sqltest.ExpectError(c, orders.run(origin+"1", put, first, stock.call(sibling+"2", bump, fail)), "did work, and then answered 409")
				c.Holds(c.Orders, "")
				c.Holds(c.Stock, "")

				c.Must(orders.run(origin+"1", put, first, passedOn, stock.call(holder+"1", bump)))
				c.Holds(c.Orders, "row=1")
				c.Holds(c.Stock, "row=2")
				sqltest.Exec(c, c.Orders.DB.DB, c.SQL("DELETE FROM items"))
				sqltest.Exec(c, c.Stock.DB.DB, c.SQL("DELETE FROM items"))
			}
		}
	}
}
