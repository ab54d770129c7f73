package metrics

import (
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// reading is a metric that is read off a T.
type reading[T any] struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*T) float64
}

type (
	node     = commit.Status
	resource = commit.ResourceStatus
	pool     = commit.PoolStatus
)

func gauge[T any](name, help string, value func(*T) float64, labels ...string) reading[T] {
	return reading[T]{prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue, value}
}

func counter(name, help string, value func(*node) uint64) reading[node] {
	return reading[node]{prometheus.NewDesc(name, help, nil, nil), prometheus.CounterValue, func(s *node) float64 { return float64(value(s)) }}
}

func poolCounter(name, help string, value func(*pool) float64) reading[pool] {
	return reading[pool]{prometheus.NewDesc(name, help, []string{"resource"}, nil), prometheus.CounterValue, value}
}

var (
	build   = prometheus.NewDesc("nbac_build_info", "Always 1. The labels describe this node.", []string{"cluster", "version", "wire", "log"}, nil)
	retries = prometheus.NewDesc("nbac_retries_total", "Tries that Run has repeated at this node.", []string{"cause"}, nil)
	running = prometheus.NewDesc("nbac_running", "1 until the node is closed or stops itself.", nil, nil)
	ready   = prometheus.NewDesc("nbac_ready", "1 if the node can commit now.", nil, nil)
	members = prometheus.NewDesc("nbac_members", "Members with a disk as this node sees them, itself included.", []string{"state"}, nil)

	// Replicas come and go, so an alert on members that are down must not count them.
	replicas = prometheus.NewDesc("nbac_stateless_members", "Stateless members as this node sees them, itself included.", []string{"state"}, nil)
)

var ofNode = []reading[node]{
	gauge("nbac_stateless", "1 if this node is a stateless member.",
		func(s *node) float64 { return one(s.Self.Stateless) }),
	gauge("nbac_undialable", "1 if peers cannot dial this node.",
		func(s *node) float64 { return one(s.Undialable != "") }),
	gauge("nbac_udp_blocked", "1 if members answer over TCP and not over UDP.",
		func(s *node) float64 { return one(s.UDPBlocked) }),
	gauge("nbac_tolerated_failures", "Deciders that a new transaction could lose and still end; negative without a majority.",
		func(s *node) float64 { return float64(s.Tolerates) }),
	gauge("nbac_open_transactions", "Transactions that the node holds a record of.",
		func(s *node) float64 { return float64(s.Open) }),
	gauge("nbac_oldest_open_seconds", "Age of the oldest open transaction.",
		func(s *node) float64 { return oldest(s, func(commit.TxStatus) bool { return true }) }),
	gauge("nbac_unadopted_transactions", "Decided transactions, of the oldest 1,000 open, that wait for a replica to finish a lost one's branch.", countUnadopted),
	gauge("nbac_oldest_unadopted_seconds", "Age of the oldest transaction that waits for an adopter.",
		func(s *node) float64 { return oldest(s, unadopted) }),
	gauge("nbac_in_doubt_transactions", "Open transactions that are undecided here.",
		func(s *node) float64 { return float64(s.InDoubt) }),
	gauge("nbac_oldest_in_doubt_seconds", "Age of the oldest transaction that is undecided here.",
		func(s *node) float64 { return s.OldestInDoubt.Seconds() }),
	gauge("nbac_contradictions", "Split outcomes found since the node started.",
		func(s *node) float64 { return float64(len(s.Contradictions)) }),
	gauge("nbac_kept_outcomes", "Outcomes exempt from retention, after an eviction or a forced outcome.",
		func(s *node) float64 { return float64(s.KeptOutcomes) }),
	gauge("nbac_log_bytes", "Size of the records in the log.",
		func(s *node) float64 { return float64(s.LogBytes) }),
	gauge("nbac_log_file_bytes", "Size of the log's file.",
		func(s *node) float64 { return float64(s.LogFileBytes) }),
	counter("nbac_recovery_ballots_total", "Recovery ballots that this node led.",
		func(s *node) uint64 { return s.Counters.Ballots }),
	counter("nbac_adoptions_total", "Prepared branches of lost members that this node has finished.",
		func(s *node) uint64 { return s.Counters.Adoptions }),
	counter("nbac_suspicions_total", "Times that this node came to suspect a member.",
		func(s *node) uint64 { return s.Counters.Suspicions }),
	counter("nbac_sent_messages_total", "Protocol messages sent.",
		func(s *node) uint64 { return s.Counters.Messages }),
	counter("nbac_sent_bytes_total", "Size of the protocol messages sent.",
		func(s *node) uint64 { return s.Counters.Bytes }),
}

var ofResource = []reading[resource]{
	gauge("nbac_resource_recovered", "1 once the resource's Recover has succeeded.",
		func(r *resource) float64 { return one(r.Recovered) }, "resource"),
	gauge("nbac_resource_failing_calls", "Calls to the resource that are being retried.",
		func(r *resource) float64 { return float64(r.Failing) }, "resource"),
	gauge("nbac_resource_backlog_branches", "Open branches of the resource.",
		func(r *resource) float64 { return float64(r.Backlog) }, "resource"),
	gauge("nbac_resource_backlog_bytes", "Size of the payloads of the resource's open branches.",
		func(r *resource) float64 { return float64(r.BacklogBytes) }, "resource"),
	gauge("nbac_resource_orphans", "Prepared branches that no reachable node can resolve.",
		func(r *resource) float64 { return float64(len(r.Orphans)) }, "resource"),
}

// Only a SQL resource has these.
var ofPool = []reading[pool]{
	gauge("nbac_pool_size", "Connections that the resource's pool may have; 0 if it has no limit.",
		func(p *pool) float64 { return float64(p.Size) }, "resource"),
	gauge("nbac_pool_in_use", "Connections that transactions hold.",
		func(p *pool) float64 { return float64(p.InUse) }, "resource"),
	gauge("nbac_pool_waiting", "Transactions that wait for a connection.",
		func(p *pool) float64 { return float64(p.Waiting) }, "resource"),
	poolCounter("nbac_pool_admitted_total", "Transactions that got a connection.",
		func(p *pool) float64 { return float64(p.Admitted) }),
	poolCounter("nbac_pool_turned_away_total", "Transactions that ran out of time for a connection.",
		func(p *pool) float64 { return float64(p.TurnedAway) }),
	poolCounter("nbac_pool_yielded_total", "Transactions that gave their connection up to an older one.",
		func(p *pool) float64 { return float64(p.Yielded) }),
	poolCounter("nbac_pool_wait_seconds_total", "Time that transactions waited before they were admitted or turned away.",
		func(p *pool) float64 { return p.Waited.Seconds() }),
}

// retriesByCause has every cause from the start, since a series that appears with
// its first event hides that event from rate().
func retriesByCause(s *node) map[string]uint64 {
	counts := make(map[string]uint64)
	for _, kind := range ambient.Kinds {
		if kind != ambient.KindOverloaded { // Run does not try that again.
			counts[string(kind)] = 0
		}
	}
	for cause := range commit.Cause(math.MaxUint8) {
		abort := commit.AbortError{Cause: cause}
		if abort.Temporary() {
			counts[cause.String()] = 0
		}
	}
	maps.Copy(counts, s.Retries)
	return counts
}

// oldest returns the age of the oldest listed transaction that passes a test.
func oldest(s *node, test func(commit.TxStatus) bool) float64 {
	i := slices.IndexFunc(s.Transactions, test)
	if i >= 0 {
		return s.Transactions[i].Age.Seconds()
	}
	return 0
}

func unadopted(t commit.TxStatus) bool {
	return slices.ContainsFunc(t.Members, func(m commit.TxMember) bool { return m.Unadopted })
}

func countUnadopted(s *node) (count float64) {
	for _, t := range s.Transactions {
		count += one(unadopted(t))
	}
	return count
}

func one(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func describeStatus(descs chan<- *prometheus.Desc) {
	descs <- running
	descs <- ready
	descs <- members
	descs <- replicas
	descs <- retries
	descs <- build
	for _, r := range ofPool {
		descs <- r.desc
	}
	for _, r := range ofNode {
		descs <- r.desc
	}
	for _, r := range ofResource {
		descs <- r.desc
	}
}

func collectStatus(metrics chan<- prometheus.Metric, n *commit.Node) {
	send := func(desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
		m, err := prometheus.NewConstMetric(desc, kind, value, labels...)
		if err != nil {
			m = prometheus.NewInvalidMetric(desc, err)
		}
		metrics <- m
	}
	s := n.Status()
	stopped := n.Err() != nil
	send(running, prometheus.GaugeValue, one(!stopped))
	send(ready, prometheus.GaugeValue, one(n.Ready() == nil))
	if stopped {
		return // its zeros would read as "nothing is in doubt"
	}
	send(build, prometheus.GaugeValue, 1, s.Cluster, s.Self.Version, strconv.Itoa(s.Self.WireVersion), strconv.Itoa(s.Self.LogVersion))
	for state, count := range memberStates(&s, false) {
		send(members, prometheus.GaugeValue, count, state)
	}
	for state, count := range memberStates(&s, true) {
		send(replicas, prometheus.GaugeValue, count, state)
	}
	for _, r := range ofNode {
		send(r.desc, r.kind, r.value(&s))
	}
	for _, of := range s.Resources {
		for _, r := range ofResource {
			send(r.desc, r.kind, r.value(&of), of.Name)
		}
		if of.Pool == nil {
			continue
		}
		for _, r := range ofPool {
			send(r.desc, r.kind, r.value(of.Pool), of.Name)
		}
	}
	for cause, count := range retriesByCause(&s) {
		send(retries, prometheus.CounterValue, float64(count), cause)
	}
}

func memberStates(s *node, stateless bool) map[string]float64 {
	states := map[string]float64{"up": 0, "draining": 0, "suspected": 0, "left": 0}
	for _, m := range append(s.Members, s.Self) {
		switch {
		case m.Stateless != stateless:
		case m.Suspected && m.Draining:
			states["left"]++
		case m.Suspected:
			states["suspected"]++
		case m.Draining:
			states["draining"]++
		default:
			states["up"]++
		}
	}
	return states
}
