// Package metrics exports a node's counts, latencies and health to Prometheus.
//
// Labels are bounded: they are outcomes, causes, member states and the names
// of the node's own resources. docs/monitoring.md lists the metrics, and
// examples/deploy has alert rules and a dashboard for them.
package metrics

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nbac/nbac/commit"
)

// Collector holds the metrics of one node. Make it the node's Config.Observer,
// call Watch once the node is open, and register it. Several in one registry
// each need a label, from [prometheus.WrapRegistererWith].
type Collector struct {
	node atomic.Pointer[commit.Node]

	transactions *prometheus.CounterVec
	decisions    *prometheus.HistogramVec
	syncs        prometheus.Histogram
	batches      prometheus.Histogram
}

// New returns a Collector that watches no node yet.
func New() *Collector {
	seconds := prometheus.ExponentialBuckets(0.000125, 2, 19) // to 33 s, past any default vote deadline
	c := &Collector{
		transactions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "nbac_transactions_total", Help: "Transactions begun at this node and decided.",
		}, []string{"outcome", "cause"}),
		decisions: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "nbac_decision_duration_seconds", Help: "Time from submitting a transaction to its decision.", Buckets: seconds,
		}, []string{"outcome"}),
		syncs: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "nbac_log_sync_duration_seconds", Help: "Time that a write to the log took.", Buckets: seconds,
		}),
		batches: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "nbac_log_sync_records", Help: "Records in a write to the log.", Buckets: prometheus.ExponentialBuckets(1, 2, 13),
		}),
	}
	// A series that appears with its first event hides that event from rate().
	none := commit.Cause(0).String()
	c.transactions.WithLabelValues(commit.Committed.String(), none)
	for cause := range commit.Cause(math.MaxUint8) {
		name := cause.String()
		if name != none {
			c.transactions.WithLabelValues(commit.Aborted.String(), name)
		}
	}
	c.decisions.WithLabelValues(commit.Committed.String())
	c.decisions.WithLabelValues(commit.Aborted.String())
	return c
}

// Watch adds the metrics that come from a node's Status, which is taken at
// each scrape. A later call replaces the node, as after reopening it.
func (c *Collector) Watch(node *commit.Node) { c.node.Store(node) }

// Decided implements [commit.Observer].
func (c *Collector) Decided(outcome commit.Outcome, cause commit.Cause, took time.Duration) {
	c.transactions.WithLabelValues(outcome.String(), cause.String()).Inc()
	if took > 0 { // otherwise it was never submitted
		c.decisions.WithLabelValues(outcome.String()).Observe(took.Seconds())
	}
}

// Synced implements [commit.Observer].
func (c *Collector) Synced(records int, took time.Duration) {
	c.syncs.Observe(took.Seconds())
	c.batches.Observe(float64(records))
}

func (c *Collector) events() []prometheus.Collector {
	return []prometheus.Collector{c.transactions, c.decisions, c.syncs, c.batches}
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(descs chan<- *prometheus.Desc) {
	for _, e := range c.events() {
		e.Describe(descs)
	}
	describeStatus(descs)
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(metrics chan<- prometheus.Metric) {
	for _, e := range c.events() {
		e.Collect(metrics)
	}
	node := c.node.Load()
	if node != nil {
		collectStatus(metrics, node)
	}
}
