package metrics_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/metrics"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/host/version"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// start returns a cluster of three, and the collector of its node a.
func start(t *testing.T) (*integration.Cluster, *metrics.Collector) {
	collector := metrics.New()
	c := integration.Start(t, integration.Options{
		Resources: puppet.Cast{
			"a": {"orders": puppet.Resource{}, "broken": puppet.Resource{OnCommit: puppet.Fail("disk full")}},
			"b": {"stock": puppet.Resource{}, "empty": puppet.Resource{OnPrepare: puppet.Fail("none left")}, "slow": puppet.Resource{OnPrepare: puppet.Until(nil)}},
		}.Open,
		Configure: func(cfg *commit.Config) {
			if cfg.Name == "a" {
				cfg.Observer = collector
			}
		},
	})
	collector.Watch(c.Node("a"))
	c.Settle()
	return c, collector
}

// scrape returns each series by a key such as "name label=value". A histogram
// gives its count and its sum.
func scrape(t *testing.T, c *metrics.Collector) map[string]float64 {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(c)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	series := make(map[string]float64)
	for _, f := range families {
		for _, m := range f.GetMetric() {
			var labels string
			for _, l := range m.GetLabel() {
				labels += " " + l.GetName() + "=" + l.GetValue()
			}
			h := m.GetHistogram()
			if h != nil {
				series[f.GetName()+"_count"+labels], series[f.GetName()+"_sum"+labels] = float64(h.GetSampleCount()), h.GetSampleSum()
			} else {
				series[f.GetName()+labels] = m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return series
}

// positive stands for any value above 0.
const positive = -0.5

func await(t *testing.T, c *metrics.Collector, want map[string]float64) {
	t.Helper()
	proctest.Eventually(t, func() (err error) {
		series := scrape(t, c)
		for key, value := range want {
			if got, ok := series[key]; !ok || value == positive && got <= 0 || value != positive && got != value {
				err = errors.Join(err, fmt.Errorf("%s is %v (present: %v), want %v", key, got, ok, value))
			}
		}
		return err
	})
}

func TestMetricsFollowARealCluster(t *testing.T) {
	t.Parallel()
	c, collector := start(t)
	a := c.Node("a")
	before := scrape(t, collector)
	for _, branch := range []string{"b/stock", "b/stock", "b/stock", "b/empty", "b/empty", "b/no such thing"} {
		_ = puppet.Begin(t.Context(), a, "a/orders", branch).Commit(t.Context()) // the counts show the outcomes
	}
	_ = puppet.Begin(t.Context(), a, "a/orders").Abort()
	await(t, collector, map[string]float64{
		"nbac_transactions_total cause=none outcome=committed":           3,
		"nbac_transactions_total cause=refused outcome=aborted":          2,
		"nbac_transactions_total cause=unknown-resource outcome=aborted": 1,
		"nbac_transactions_total cause=cancelled outcome=aborted":        1,
		"nbac_transactions_total cause=forced outcome=aborted":           0,
		"nbac_decision_duration_seconds_count outcome=committed":         3,
		"nbac_decision_duration_seconds_count outcome=aborted":           3,
		"nbac_decision_duration_seconds_sum outcome=committed":           positive,

		"nbac_log_sync_duration_seconds_sum": positive, "nbac_log_sync_records_sum": positive,
		"nbac_log_bytes": positive, "nbac_log_file_bytes": positive,
		"nbac_sent_messages_total": positive, "nbac_sent_bytes_total": positive,
		"nbac_running": 1, "nbac_ready": 1, "nbac_tolerated_failures": 1, "nbac_members state=up": 3,
		"nbac_open_transactions": 0, "nbac_oldest_open_seconds": 0, "nbac_oldest_in_doubt_seconds": 0,
		"nbac_resource_recovered resource=orders": 1, "nbac_undialable": 0, "nbac_udp_blocked": 0,

		fmt.Sprintf("nbac_build_info cluster= log=%d version=%s wire=%d", version.Log, version.Build(), version.Wire): 1,
	})

	puppet.Launch(t, a, []string{"a", "b"}, "a/broken", "b/stock")
	await(t, collector, map[string]float64{
		"nbac_resource_failing_calls resource=broken": 1, "nbac_resource_failing_calls resource=orders": 0,
		"nbac_resource_backlog_branches resource=broken": 1, "nbac_resource_backlog_bytes resource=broken": float64(len(puppet.Payload)),
		"nbac_open_transactions": 1, "nbac_oldest_open_seconds": positive, "nbac_in_doubt_transactions": 0,
	})

	id := puppet.Launch(t, a, []string{"a"}, "a/orders", "b/slow")
	c.Crash("b", "c")
	await(t, collector, map[string]float64{
		"nbac_ready": 0, "nbac_tolerated_failures": -1, "nbac_members state=up": 1, "nbac_members state=suspected": 2,
		"nbac_in_doubt_transactions": 1, "nbac_oldest_in_doubt_seconds": positive,
		"nbac_suspicions_total": positive, "nbac_recovery_ballots_total": positive,
	})
	if err := errors.Join(a.Force(t.Context(), id, commit.Aborted, "lost"), a.Evict(t.Context(), "b"), a.Evict(t.Context(), "c")); err != nil {
		t.Fatal(err)
	}
	await(t, collector, map[string]float64{"nbac_transactions_total cause=forced outcome=aborted": 1, "nbac_kept_outcomes": 1})
	after := scrape(t, collector)
	if !slices.Equal(slices.Sorted(maps.Keys(before)), slices.Sorted(maps.Keys(after))) {
		t.Errorf("the series were not all there from the start:\n%v\n%v", before, after)
	}

	c.Crash("a")
	await(t, collector, map[string]float64{"nbac_running": 0, "nbac_ready": 0})
	if _, ok := scrape(t, collector)["nbac_in_doubt_transactions"]; ok {
		t.Error("a stopped node claims to know what is in doubt")
	}
}

func TestMetricsTellReplicasApartAndCountAdoptions(t *testing.T) {
	t.Parallel()
	db := new(puppet.Database)
	witness := metrics.New()
	adopter := metrics.New()
	c := integration.Start(t, integration.Options{Stateless: []string{"r1", "r2"}, Resources: puppet.Cast{
		"r1": {"db": db.Open(puppet.Resource{OnCommit: puppet.Until(nil)})}, "r2": {"db": db.Open(puppet.Resource{})},
	}.Open})
	witness.Watch(c.Node("a"))
	await(t, witness, map[string]float64{"nbac_stateless": 0, "nbac_members state=up": 3, "nbac_stateless_members state=up": 2})
	if err := puppet.Begin(t.Context(), c.Node("a"), "r1/db").Decide(t.Context()); err != nil {
		t.Fatal(err)
	}
	c.Crash("r1", "r2")
	await(t, witness, map[string]float64{
		"nbac_members state=suspected": 0, "nbac_stateless_members state=up": 0, "nbac_tolerated_failures": 1,
		"nbac_unadopted_transactions": 1, "nbac_oldest_unadopted_seconds": positive,
	})
	c.Restart("r2")
	adopter.Watch(c.Node("r2"))
	await(t, adopter, map[string]float64{"nbac_stateless": 1, "nbac_adoptions_total": positive})
	await(t, witness, map[string]float64{"nbac_unadopted_transactions": 0, "nbac_oldest_unadopted_seconds": 0})
}

func TestMetricsCountRetriesAndWaitsForAConnection(t *testing.T) {
	t.Parallel()
	db := sqltest.Start(t, sqltest.Postgres).NewDatabase(t)
	database, err := postgres.Open(t.Context(), db.DSN, postgres.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = database.Close() })
	c, collector := start(t)
	a := c.Node("a")
	if err := a.AddResource("db", database); err != nil {
		t.Fatal(err)
	}
	tries := 0
	err = a.Run(t.Context(), func(ctx context.Context, _ *commit.Tx) error {
		tries++
		statement := "SELECT 1"
		if tries == 1 {
			statement = "DO $$ BEGIN RAISE deadlock_detected; END $$"
		}
		_, err := database.SQL().ExecContext(ctx, statement)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	await(t, collector, map[string]float64{
		"nbac_retries_total cause=deadlock": 1, "nbac_retries_total cause=suspected": 0,
		"nbac_pool_admitted_total resource=db": 2, "nbac_pool_size resource=db": positive, "nbac_pool_in_use resource=db": 0,
	})

	// Twice as many as the pool can hold each keep their connection to the end.
	for range 2 * database.Pool().Config().MaxConns {
		go func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_ = a.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
				_, err := database.SQL().ExecContext(ctx, "SELECT pg_sleep(2)")
				return err
			})
		}()
	}
	await(t, collector, map[string]float64{"nbac_pool_in_use resource=db": positive, "nbac_pool_waiting resource=db": positive})
	await(t, collector, map[string]float64{"nbac_pool_waiting resource=db": 0, "nbac_pool_wait_seconds_total resource=db": positive})
}

func TestTheRunbookNamesExactlyTheMetricsThatExist(t *testing.T) {
	t.Parallel()
	c, collector := start(t)
	// Only a SQL resource has a pool. It is described even if its server is down.
	database, err := postgres.Open(t.Context(), "host="+t.TempDir(), postgres.Options{})
	if err == nil {
		t.Cleanup(func() { _ = database.Close() })
		err = c.Node("a").AddResource("database", database)
	}
	if err != nil {
		t.Fatal(err)
	}
	if problems, err := testutil.CollectAndLint(collector); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
	series := make(map[string]bool)
	families := make(map[string]bool)
	labels := make(map[string]bool)
	for key := range scrape(t, collector) {
		fields := strings.Fields(key)
		family := regexp.MustCompile(`_(count|sum)$`).ReplaceAllString(fields[0], "")
		series[fields[0]], families[family] = true, true
		if family != fields[0] {
			series[family+"_bucket"] = true
		}
		for _, label := range fields[1:] {
			labels[fields[0]+" "+label] = true
		}
	}
	text, err := os.ReadFile("../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	runbook := string(text)
	name := regexp.MustCompile(`\b(nbac_\w+)(?:\{(.*?)\})?`)
	for _, m := range name.FindAllStringSubmatch(runbook, -1) {
		if !series[m[1]] && !families[m[1]] {
			t.Errorf("the runbook names %s, which does not exist", m[1])
		}
	}
	for family := range families {
		if !strings.Contains(runbook, "`"+family+"`") {
			t.Errorf("the runbook does not list %s", family)
		}
	}

	alerts, err := os.ReadFile("../../examples/deploy/alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	rules := regexp.MustCompile(`(?s)- alert: (\w+)\s+expr: (.*?)labels:`).FindAllStringSubmatch(string(alerts), -1)
	if len(rules) == 0 || len(rules) != strings.Count(string(alerts), "alert:") {
		t.Fatalf("only %d alert rules were understood", len(rules))
	}
	for _, rule := range rules {
		used := name.FindAllStringSubmatch(rule[2], -1)
		if len(used) == 0 || !strings.Contains(runbook, "| `"+rule[1]+"` |") {
			t.Errorf("%s uses no metric, or the runbook does not say what to do about it", rule[1])
		}
		for _, m := range used {
			if !series[m[1]] {
				t.Errorf("%s uses %s, which is no series", rule[1], m[1])
			}
			for _, matcher := range regexp.MustCompile(`(\w+)[=!~]+"(.*?)"`).FindAllStringSubmatch(m[2], -1) {
				for value := range strings.SplitSeq(matcher[2], "|") {
					if !labels[m[1]+" "+matcher[1]+"="+value] {
						t.Errorf("%s matches %s=%q, which %s never has", rule[1], matcher[1], value, m[1])
					}
				}
			}
		}
	}
}
