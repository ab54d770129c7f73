package admin_test

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/admin"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

var update = flag.Bool("update", false, "rewrite testdata/fields.txt and docs/admin.png")

func TestPage(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T, *browser)
	}{
		{"follows a cluster in trouble", followsTrouble},
		{"shows replicas, adoption and orphans", showsReplicas},
		{"keeps text as text", keepsText},
		{"gives another site nothing", givesOtherSitesNothing},
	} {
		t.Run(test.name, func(t *testing.T) {
			b.t = t
			b.faults = nil
			defer b.call("Page.navigate", params{"url": "about:blank"}) // before the test's servers go
			test.run(t, b)
		})
	}
}

func followsTrouble(t *testing.T, b *browser) {
	slow := puppet.Resource{OnPrepare: puppet.Until(nil)}
	c := integration.Start(t, integration.Options{
		Nodes: []string{"checkout", "billing", "shipping", "warehouse", "witness"},
		Resources: puppet.Cast{
			"checkout": {"orders": puppet.Resource{}, "outbox": puppet.Resource{OnCommit: puppet.Fail("the broker refused the connection")}},
			"billing":  {"invoices": puppet.Resource{}}, "shipping": {"parcels": slow}, "warehouse": {"stock": slow},
		}.Open,
	})
	node := c.Node("checkout")
	b.resize(1280, 770)
	b.call("Page.navigate", params{"url": serve(t, node, admin.Options{}).url + "/"})
	b.await("body", "checkout", "ready", "5 of 5", "witness up", "orders working", "None.")

	failing := puppet.Launch(t, node, []string{"checkout", "billing"}, "checkout/outbox", "billing/invoices")
	lost := puppet.Launch(t, node, []string{"checkout", "billing"}, "checkout/orders", "billing/invoices", "warehouse/stock")
	voting := puppet.Launch(t, node, []string{"checkout", "billing"}, "checkout/orders", "billing/invoices", "shipping/parcels")
	b.await("#resources", "outbox failing", "Commit: the broker refused the connection")
	c.Crash("warehouse")
	b.await("#members", "warehouse suspected")
	b.await("#transactions",
		failing.String(), "finishing", "committed", "billing (invoices): Yes, done",
		lost.String(), "finishing", "aborted (suspected)", "warehouse (stock): no Yes seen", "warehouse down",
		voting.String(), "voting", "checkout (orders): Yes", "shipping (parcels): no Yes seen")

	b.eval(`getSelection().selectAllChildren(document.querySelector("#transactions code"))`)
	c.Crash("billing", "shipping", "witness")
	b.await("body", "not ready", "too few members", "1 of 5", "no majority", voting.String(), "recovering")
	got := b.eval("getSelection().toString()")
	if got != failing.String() {
		t.Errorf("a refresh left %q selected, and not the ID", got)
	}
	c.Crash("checkout")
	b.await("body", "no answer", "out of date", "closed")
	if b.faults != nil {
		t.Errorf("the page had faults: %s", b.faults)
	}
}

func showsReplicas(t *testing.T, b *browser) {
	orders := new(puppet.Database)
	stock := new(puppet.Database)
	stuck := puppet.Resource{OnCommit: puppet.Until(nil)}
	orders.Hold(orphanKey)
	c := integration.Start(t, integration.Options{
		Nodes: []string{"witness-0", "witness-1", "witness-2"}, Stateless: []string{"orders-7f9c", "orders-b41d", "stock-52ea"},
		Resources: puppet.Cast{
			"orders-7f9c": {"orders": orders.Open(puppet.Resource{})}, "orders-b41d": {"orders": orders.Open(stuck)}, "stock-52ea": {"stock": stock.Open(stuck)},
		}.Open,
		Configure: func(cfg *commit.Config) {
			reportOrphansSoon(cfg)
			cfg.Cluster = "shop"
		},
	})
	tx := puppet.Begin(t.Context(), c.Node("witness-0"), "orders-b41d/orders", "stock-52ea/stock")
	if err := tx.Decide(t.Context()); err != nil {
		t.Fatal(err)
	}
	c.Crash("orders-b41d", "stock-52ea")
	b.resize(1280, 700)
	b.call("Page.navigate", params{"url": serve(t, c.Node("witness-0"), admin.Options{}).url + "/"})
	b.await("body", "in the cluster shop", "wait for a replica with the resource stock", "3 of 3 Stateless members 1", "witness-2 up durable", "orders-7f9c up stateless", "wire 3, log",
		tx.ID().String(), "committed", "orders-b41d (orders): Yes, adopted", "an adopter for stock")
	if *update {
		if err := os.WriteFile("../../docs/admin.png", b.call("Page.captureScreenshot", params{}).Data, 0o600); err != nil {
			t.Error(err)
		}
	}
	b.call("Page.navigate", params{"url": serve(t, c.Node("orders-7f9c"), admin.Options{}).url + "/"})
	b.await("body", "Orphan of transaction "+orphanID, orphanKey, "branches adopted", "has no log")
	got := b.eval(`/branches adopted [1-9]/.test(document.body.innerText)`)
	if got != "true" {
		t.Errorf("the page counts no adoption: %s", got)
	}
	if b.faults != nil {
		t.Errorf("the page had faults: %s", b.faults)
	}
}

func keepsText(t *testing.T, b *browser) {
	const (
		name     = `<b>"a" & 'ü'`
		resource = `<img src=x onerror="document.title='ran'">`
		failure  = `</td></table><script>document.title='ran'</script> &amp;`
	)
	c := integration.Start(t, integration.Options{Nodes: []string{name}, Resources: puppet.Cast{
		name: {resource: puppet.Resource{OnCommit: puppet.Fail(failure + strings.Repeat("x", 500))}},
	}.Open})
	puppet.Launch(t, c.Node(name), nil, name+"/"+resource)
	b.resize(400, 800)
	b.call("Page.navigate", params{"url": serve(t, c.Node(name), admin.Options{}).url}) // with no last slash
	b.await("body", name, "Members", name, "Resources", resource, failure, "Open transactions", name, resource)
	for expression, want := range map[string]string{
		"document.title": name + " · nbac",
		`document.querySelectorAll("b, img, body script").length`:                         "1", // the page's own
		`document.documentElement.outerHTML.includes("` + puppet.Payload + `")`:           "false",
		"document.documentElement.scrollWidth <= innerWidth":                              "true",
		`performance.getEntriesByType("resource").every(r => r.name.endsWith("/status"))`: "true",
		`try { document.body.innerHTML = "<i>"; "parsed" } catch (error) { error.name }`:  "TypeError",
	} {
		got := b.eval(expression)
		if got != want {
			t.Errorf("%s is %s, want %s", expression, got, want)
		}
	}
}

// The other site is this test's own, on another port. It even knows the token.
func givesOtherSitesNothing(t *testing.T, b *browser) {
	s := serve(t, alone(t), admin.Options{Token: token})
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<!doctype html><p>another site")
	}))
	defer other.Close()
	read := fmt.Sprintf(`fetch("%s/status").then(r => r.status, error => error.name)`, s.url)
	act := fmt.Sprintf(`fetch("%s/evict", {method: "POST", headers: {Authorization: "Bearer %s"}, body: '{"name":"b"}'})
		.then(r => r.status, error => error.name)`, s.url, token)

	b.call("Page.navigate", params{"url": s.url + "/"})
	b.await("h1", "a")
	got := b.eval(read) + " " + b.eval(act)
	if got != "200 409" {
		t.Errorf("its own origin got %s", got)
	}

	b.call("Page.navigate", params{"url": other.URL})
	b.await("p", "another site")
	got = b.eval(read) + " " + b.eval(act)
	if got != "TypeError TypeError" {
		t.Errorf("another origin got %s", got)
	}
	b.eval(fmt.Sprintf(`document.body.append(Object.assign(document.createElement("iframe"), {src: "%s/"}))`, s.url))
	proctest.Eventually(t, func() error {
		b.eval("0")
		if !strings.Contains(strings.Join(b.faults, ""), "frame-ancestors") {
			return fmt.Errorf("the frame was not blocked: %s", b.faults)
		}
		return nil
	})
	b.eval(fmt.Sprintf(`document.body.appendChild(Object.assign(document.createElement("form"), {method: "POST", action: "%s/evict"})).submit()`, s.url))
	b.await("body", "requests from other sites are refused")
}
