package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
)

// status is the answer to GET /status.
type status struct {
	Ready    bool   `json:"ready"`
	NotReady string `json:"not_ready"`
	commit.Status
}

func (c *client) status(ctx context.Context) (status, error) {
	s, err := get[status](ctx, c, "status")
	// A node that has not been upgraded gives only the keys of its orphans.
	for i, r := range s.Resources {
		for _, key := range r.Orphans[min(len(r.Orphaned), len(r.Orphans)):] {
			id, bad := commit.ParseID(key)
			s.Resources[i].Orphaned = append(s.Resources[i].Orphaned, commit.Orphan{ID: id, Key: key})
			err = cmp.Or(err, bad)
		}
	}
	return s, err
}

var statusCommand = command{
	name: "status", summary: "show a node's health, members and resources",
	help: `Shows the cluster as one node sees it, and whom its open transactions wait for.
It fails if the node has found a split outcome.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		return t.remote(flags, func(ctx context.Context, c *client, _ []string) error {
			s, err := c.status(ctx)
			if err == nil {
				err = report(t, s, s.write)
			}
			if err == nil && len(s.Contradictions) > 0 {
				err = errors.New("SPLIT OUTCOME, and the data needs repair: " + strings.Join(s.Contradictions, "; "))
			}
			return err
		})
	},
}

func (s *status) write(out *sheet) {
	ready := "yes"
	tolerates := strconv.Itoa(s.Tolerates)
	doubt := strconv.Itoa(s.InDoubt)
	if !s.Ready {
		ready = "no: " + oneLine(s.NotReady)
	}
	if s.Tolerates < 0 {
		tolerates = "none, and there is no majority now"
	}
	if s.InDoubt > 0 {
		doubt += ", the oldest for " + age(s.OldestInDoubt)
	}
	log := size(s.LogBytes) + " in a file of " + size(s.LogFileBytes)
	if s.Self.Stateless {
		log = "none, since it is stateless"
	}
	out.row("Node:", s.Self.Name)
	if s.Cluster != "" {
		out.row("Cluster:", s.Cluster)
	}
	out.row("Ready:", ready)
	if s.Undialable != "" {
		out.row("Cannot be dialled:", oneLine(s.Undialable))
	}
	if s.UDPBlocked {
		out.row("UDP:", "blocked, so it keeps a connection to every member")
	}
	out.row("Failures tolerated:", tolerates)
	out.row("Open transactions:", strconv.Itoa(s.Open))
	out.row("In doubt:", doubt)
	out.row("Kept outcomes:", strconv.Itoa(s.KeptOutcomes))
	out.row("Log:", log)
	out.row("Branches adopted:", strconv.FormatUint(s.Counters.Adoptions, 10))
	if len(s.Retries) > 0 {
		out.row("Retries:", s.retries())
	}
	s.writeMembers(out)
	s.writeVersions(out)
	s.writeResources(out)
	s.writePools(out)
	s.writeUnadopted(out)
	s.writeOrphans(out)
}

func (s *status) retries() string {
	var counts []string
	for _, cause := range slices.Sorted(maps.Keys(s.Retries)) {
		counts = append(counts, fmt.Sprint(cause, " ", s.Retries[cause]))
	}
	return join(counts)
}

func (s *status) writeMembers(out *sheet) {
	awaited := make(map[string]int) // by log
	var replaced []commit.TxMember  // logs that only transactions still name
	known := s.logs(func(commit.Member) bool { return true })
	for _, e := range s.Evicted {
		known[e.Log] = true
	}
	for _, t := range s.Transactions {
		for _, m := range t.Members {
			if !m.Awaited || m.Unadopted {
				continue
			}
			awaited[m.Log]++
			if awaited[m.Log] == 1 && !known[m.Log] && !m.Stateless {
				replaced = append(replaced, m)
			}
		}
	}
	out.table("MEMBER", "STATE", "ADDRESS", "LOG", "AWAITED BY", "KIND")
	row := func(m commit.Member, state string) {
		out.row(m.Name, state, m.Addr, m.Log, strconv.Itoa(awaited[m.Log]), memberKind(m))
	}
	for _, m := range s.everyone() {
		if !m.Stateless {
			row(m, memberState(m))
		}
	}
	for _, m := range replaced {
		row(commit.Member{Name: m.Name, Log: m.Log}, "gone")
	}
	for _, e := range s.Evicted {
		row(commit.Member{Name: e.Name, Log: e.Log}, evictionState(e))
	}
	for _, m := range s.everyone() {
		if m.Stateless {
			row(m, memberState(m))
		}
	}
}

// writeVersions groups the members that are up by what they run, so an upgrade is
// over when one row is left.
func (s *status) writeVersions(out *sheet) {
	type release struct{ version, formats string }
	var releases []release
	names := make(map[release][]string)
	for _, m := range s.everyone() {
		if !isUp(m) {
			continue
		}
		r := release{cmp.Or(m.Version, "not told"), memberFormats(m)}
		if names[r] == nil {
			releases = append(releases, r)
		}
		names[r] = append(names[r], m.Name)
	}
	out.table("VERSION", "FORMATS", "MEMBERS")
	for _, r := range releases {
		out.row(r.version, r.formats, join(names[r]))
	}
}

// memberFormats names the newest formats that a member knows, as far as it has said.
func memberFormats(m commit.Member) string {
	var known []string
	if m.WireVersion > 0 {
		known = append(known, fmt.Sprint("wire ", m.WireVersion))
	}
	if m.LogVersion > 0 {
		known = append(known, fmt.Sprint("log ", m.LogVersion))
	}
	return join(known)
}

func memberKind(m commit.Member) string {
	switch {
	case m.Stateless:
		return "stateless"
	case m.Outdated:
		return "durable, not upgraded"
	}
	return "durable"
}

func (s *status) everyone() []commit.Member {
	return slices.Concat([]commit.Member{s.Self}, s.Members)
}

// logs returns the log identities of the members that pass a test.
func (s *status) logs(test func(commit.Member) bool) map[string]bool {
	set := make(map[string]bool)
	for _, m := range s.everyone() {
		set[m.Log] = test(m)
	}
	return set
}

func isUp(m commit.Member) bool { return !m.Suspected }

func hasLeft(m commit.Member) bool { return m.Suspected && m.Draining }

func memberState(m commit.Member) string {
	switch {
	case hasLeft(m):
		return "left"
	case m.Suspected:
		return "suspected"
	case m.Draining:
		return "draining"
	}
	return "up"
}

func evictionState(e commit.Eviction) string {
	if e.Released {
		return "released"
	}
	return "evicted"
}

func (s *status) writeResources(out *sheet) {
	if len(s.Resources) > 0 {
		out.table("RESOURCE", "STATE", "OPEN BRANCHES", "THEIR SIZE", "LAST ERROR")
	}
	for _, r := range s.Resources {
		out.row(r.Name, resourceState(r), strconv.Itoa(r.Backlog), size(int64(r.BacklogBytes)), r.LastError)
	}
}

func resourceState(r commit.ResourceStatus) string {
	switch {
	case r.Removing:
		return "being removed"
	case !r.Recovered:
		return "recovering"
	case r.Failing > 0:
		return "failing"
	}
	return "working"
}

func (s *status) writePools(out *sheet) {
	hasPool := func(r commit.ResourceStatus) bool { return r.Pool != nil }
	if !slices.ContainsFunc(s.Resources, hasPool) {
		return
	}
	out.table("POOL", "IN USE", "WAITING", "ADMITTED", "TURNED AWAY", "MEAN WAIT")
	for _, r := range s.Resources {
		p := r.Pool
		if p == nil {
			continue
		}
		inUse := strconv.Itoa(p.InUse)
		if p.Size > 0 {
			inUse += " of " + strconv.Itoa(p.Size)
		}
		meanWait := p.Waited / time.Duration(max(p.Admitted+p.TurnedAway, 1))
		out.row(r.Name, inUse, strconv.Itoa(p.Waiting), fmt.Sprint(p.Admitted), fmt.Sprint(p.TurnedAway), age(meanWait))
	}
}

func (s *status) writeUnadopted(out *sheet) {
	if len(s.Unadopted) == 0 {
		return
	}
	out.table("AWAITS AN ADOPTER", "TRANSACTIONS", "OLDEST")
	for _, u := range s.Unadopted {
		out.row(u.Resource, strconv.Itoa(u.Transactions), age(u.Oldest))
	}
	out.row("These are decided. A replica that has the resource finishes them as soon as it is up.")
}

func (s *status) writeOrphans(out *sheet) {
	for _, r := range s.Resources {
		if len(r.Orphaned) > 0 {
			out.table("ORPHANS OF "+r.Name, "TRANSACTION")
		}
		for _, o := range r.Orphaned {
			out.row(o.Key, o.ID.String())
		}
	}
}
