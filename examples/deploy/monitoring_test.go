package deploy

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/metrics"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

func TestMain(m *testing.M) { proctest.Main(m) }

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// exported returns the names of the series that a running node gives to a scrape.
func exported(t *testing.T) map[string]bool {
	collector := metrics.New()
	// Only a SQL resource has a pool. It is described even if its server is down.
	database, err := postgres.Open(t.Context(), "host="+t.TempDir(), postgres.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = database.Close() }()
	node, err := commit.Open(commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", Observer: collector, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"r": database},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = node.Close() }()
	collector.Watch(node)
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	names := make(map[string]bool)
	for _, family := range families {
		suffixes := []string{""}
		if family.GetMetric()[0].GetHistogram() != nil {
			suffixes = []string{"_bucket", "_sum", "_count"}
		}
		for _, suffix := range suffixes {
			names[family.GetName()+suffix] = true
		}
	}
	return names
}

func TestEveryMetricThatIsNamedIsExported(t *testing.T) {
	series := exported(t)
	for _, file := range []string{"alerts.yml", "alerts_test.yml", "dashboard.json"} {
		named := regexp.MustCompile(`\bnbac_\w+`).FindAllString(read(t, file), -1)
		if len(named) == 0 {
			t.Errorf("%s names no metric", file)
		}
		for _, name := range named {
			if !series[name] {
				t.Errorf("%s names %s, which no node exports", file, name)
			}
		}
	}
}

// promtool runs Prometheus's checker, which is in Debian's package prometheus.
func promtool(t *testing.T, args ...string) {
	t.Helper()
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("NBAC_PROMTOOL") != "require" {
		t.Skip("promtool is not installed")
	}
	out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput()
	if err != nil {
		t.Fatalf("promtool %q: %v\n%s", args, err, out)
	}
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	cases := read(t, "alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, "alerts.yml"), -1) {
		if !strings.Contains(cases, fmt.Sprintf("alertname=%q", alert[1])) {
			t.Errorf("no case fires %s", alert[1])
		}
		if !strings.Contains(read(t, "../../docs/monitoring.md"), "| `"+alert[1]+"` |") {
			t.Errorf("the manual does not say what to do about %s", alert[1])
		}
	}
	promtool(t, "test", "rules", "alerts_test.yml")
}

func TestTheDashboardsQueriesAreValid(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	if err := json.Unmarshal([]byte(read(t, "dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	// promtool checks queries only as rules, so each is made into one.
	rules := "groups:\n- name: dashboard\n  rules:\n"
	variables := strings.NewReplacer("$job", ".*", "$__rate_interval", "1m")
	for i, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("the panel %q shows nothing", panel.Title)
		}
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}\n", i, j, variables.Replace(target.Expr))
		}
	}
	file := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(file, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "check", "rules", file)
}
