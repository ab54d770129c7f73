package commit

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/host/version"
	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// Status is a snapshot of a node. It holds no payload.
type Status struct {
	Self    Member     `json:"self"`
	Members []Member   `json:"members"` // the others, by name
	Evicted []Eviction `json:"evicted"`

	// Cluster is Config.Cluster.
	Cluster string `json:"cluster"`
	// UDPBlocked says that members answer over TCP and not over UDP. The node
	// works, but keeps a link to each of them.
	UDPBlocked bool `json:"udp_blocked"`
	// Undialable says why peers cannot dial this node. It is empty unless one has tried and failed.
	Undialable string `json:"undialable"`

	// Tolerates is how many more deciders a transaction begun now could lose
	// and still end. It is negative if no majority can be reached.
	Tolerates int `json:"tolerates"`

	Open           int              `json:"open"`               // transactions that the node holds a record of
	InDoubt        int              `json:"in_doubt"`           // those of them that are in doubt here
	OldestInDoubt  time.Duration    `json:"oldest_in_doubt_ns"` // the age of the oldest of those
	Transactions   []TxStatus       `json:"transactions"`       // up to 1,000 of the open ones, the oldest first
	Unadopted      []Unadopted      `json:"unadopted"`          // what those wait for replicas to finish, by resource
	Resources      []ResourceStatus `json:"resources"`
	Contradictions []string         `json:"contradictions"` // split outcomes, sure or possible, since the start; only Force can cause one

	LogBytes     int64    `json:"log_bytes"`
	LogFileBytes int64    `json:"log_file_bytes"`
	KeptOutcomes int      `json:"kept_outcomes"` // exempt from retention, after Evict or Force
	Counters     Counters `json:"counters"`

	// Retries counts the tries that Run has repeated at this node, by a short name
	// for the cause, such as "deadlock" or "suspected".
	Retries map[string]uint64 `json:"retries"`
}

// Member is a member as this node sees it.
type Member struct {
	Name      string `json:"name"`
	Log       string `json:"log"` // its log identity, which for a stateless member lasts one run
	Addr      string `json:"addr"`
	Suspected bool   `json:"suspected"`
	Draining  bool   `json:"draining"` // with Suspected: it has drained and left
	Stateless bool   `json:"stateless"`
	Outdated  bool   `json:"outdated"` // it has yet to be upgraded to work with stateless members

	// Version is the version of nbac that it runs, and the next two are the newest
	// formats that it knows. Each is zero if the member has not said.
	Version     string `json:"version"`
	WireVersion int    `json:"wire_version"`
	LogVersion  int    `json:"log_version"`
}

// Unadopted counts the decided transactions in which lost stateless members
// have left branches of one resource. Any replica that has it will finish them.
type Unadopted struct {
	Resource     string        `json:"resource"`
	Transactions int           `json:"transactions"`
	Oldest       time.Duration `json:"oldest_ns"`
}

// Eviction names an evicted log.
type Eviction struct {
	Name     string `json:"name"`
	Log      string `json:"log"`
	Released bool   `json:"released"`
}

// Phase is how far an open transaction has come at this node.
type Phase string

// The phases.
const (
	PhaseVoting     Phase = "voting"     // votes are awaited
	PhaseDeciding   Phase = "deciding"   // the deciders' word is awaited
	PhaseRecovering Phase = "recovering" // after a failure, a majority of deciders is awaited
	PhaseFinishing  Phase = "finishing"  // it is decided, and participants have yet to report it applied
)

// TxStatus describes an open transaction.
type TxStatus struct {
	ID      ID            `json:"id"`
	Age     time.Duration `json:"age_ns"` // since this node first heard of it, or restarted
	Phase   Phase         `json:"phase"`
	Outcome Outcome       `json:"outcome"`
	Cause   Cause         `json:"cause"`
	Members []TxMember    `json:"members"` // the origin first
}

// TxMember is a member's part in a transaction, as far as one node knows.
type TxMember struct {
	Name      string   `json:"name"`
	Log       string   `json:"log"`
	Resources []string `json:"resources"` // one for each branch; none at a witness
	Decider   bool     `json:"decider"`
	VotedYes  bool     `json:"voted_yes"`
	Done      bool     `json:"done"`    // it has applied the outcome, durably
	Awaited   bool     `json:"awaited"` // the transaction is waiting for it
	Stateless bool     `json:"stateless"`
	Adopted   bool     `json:"adopted"`   // it is done on a sibling's word
	Unadopted bool     `json:"unadopted"` // it is stateless and lost, and what is awaited is a sibling's word
}

// ResourceStatus describes one of this node's resources.
type ResourceStatus struct {
	Name         string   `json:"name"`
	Recovered    bool     `json:"recovered"`
	Removing     bool     `json:"removing"` // RemoveResource waits for its open branches
	Backlog      int      `json:"backlog"`
	BacklogBytes int      `json:"backlog_bytes"`
	Failing      int      `json:"failing"`    // calls that are being retried
	LastError    string   `json:"last_error"` // of those
	Orphans      []string `json:"orphans"`    // keys of prepared branches that no reachable node can resolve
	Orphaned     []Orphan `json:"orphaned"`   // the same, each with its transaction

	Pool *PoolStatus `json:"pool,omitempty"` // nil unless it is a SQL resource
}

// PoolStatus describes how transactions get the connections of a SQL resource.
// Ordinary queries, which share the pool, are not counted.
type PoolStatus struct {
	Size    int `json:"size"`    // 0 if the pool has no limit
	InUse   int `json:"in_use"`  // connections that transactions hold
	Waiting int `json:"waiting"` // transactions that wait for one

	// The rest count from when the resource was opened.
	Admitted   uint64        `json:"admitted"`    // transactions that got a connection
	TurnedAway uint64        `json:"turned_away"` // those that ran out of time for one
	Yielded    uint64        `json:"yielded"`     // those that gave theirs up to an older one, and were tried again
	Waited     time.Duration `json:"waited_ns"`   // how long those admitted or turned away have waited, in all
}

// Orphan is a prepared branch that no reachable node can resolve. Node.Force ends it.
type Orphan struct {
	ID  ID     `json:"id"`
	Key string `json:"key"` // which spells the ID's counter in hexadecimal
}

// Counters count events since the node started.
type Counters struct {
	Ballots    uint64 `json:"ballots"` // recovery ballots that it led
	Suspicions uint64 `json:"suspicions"`
	Syncs      uint64 `json:"syncs"`     // writes to its log
	Messages   uint64 `json:"messages"`  // protocol messages sent
	Bytes      uint64 `json:"bytes"`     // their size
	Adoptions  uint64 `json:"adoptions"` // prepared branches of lost members that it has finished
}

// maxListed bounds Status.Transactions.
const maxListed = 1000

func logName(log uint64) string { return fmt.Sprintf("%x", log) }

// Status returns a snapshot. Once the node has stopped, only Self is set.
func (n *Node) Status() Status {
	s := Status{Self: Member{Name: n.loop.self.Name, Log: logName(n.loop.self.Log), Addr: n.Addr(), Stateless: n.cfg.Stateless}}
	traffic := n.loop.mesh.Stats()
	n.loop.step(func() {
		s.Self.Draining = n.loop.draining
		s.Contradictions = slices.Clone(n.loop.alarms)
		for _, p := range n.loop.core.Status().Peers() {
			s.Members = append(s.Members, member(p))
		}
		evictions, _, kept := n.loop.core.Status().Evictions()
		for _, e := range evictions {
			s.Evicted = append(s.Evicted, Eviction{e.Name, logName(e.Log), e.Released})
		}
		s.Tolerates = n.loop.core.Status().Tolerates()
		s.KeptOutcomes = kept
		s.Open, s.InDoubt, s.OldestInDoubt = n.loop.core.Status().Open()
		for _, t := range n.loop.core.Status().Transactions(maxListed) {
			s.Transactions = append(s.Transactions, txStatus(t))
		}
		for _, name := range n.loop.resourceNames() {
			s.Resources = append(s.Resources, n.loop.runners[name].status())
		}
		for _, name := range n.loop.core.Status().MissingResources() {
			s.Resources = append(s.Resources, missingStatus(name, n.loop.core.Status().Resource(name)))
		}
		if n.loop.log != nil {
			s.LogBytes, s.LogFileBytes = n.loop.log.Size()
		}
		c := n.loop.core.Status().Counters()
		s.Counters = Counters{c.Ballots, c.Suspicions, n.loop.syncs, n.loop.outbox.messages, traffic.Bytes, c.Adoptions}
	})
	n.describeNetwork(&s)
	s.findUnadopted()
	s.Retries = n.retries.snapshot()
	for i, r := range s.Resources {
		pool, isDatabase := n.ambient.Pool(r.Name)
		if isDatabase {
			s.Resources[i].Pool = (*PoolStatus)(&pool)
		}
	}
	return s
}

// describeNetwork adds what the network knows and the protocol does not.
func (n *Node) describeNetwork(s *Status) {
	s.Self.Version = version.Build()
	s.Self.WireVersion = version.Wire
	s.Self.LogVersion = version.Log
	if n.Err() != nil {
		return
	}
	s.Cluster = n.cfg.Cluster
	s.UDPBlocked = n.loop.mesh.UDPBlocked()
	err := n.loop.mesh.Dialable()
	if err != nil && !errors.Is(err, mesh.ErrUnchecked) {
		s.Undialable = err.Error()
	}
	peers := make(map[string]mesh.Peer)
	for _, p := range n.loop.mesh.Peers() {
		peers[logName(p.Log)] = p
	}
	for i := range s.Members {
		m := &s.Members[i]
		p := peers[m.Log]
		m.Version = p.Build.Version
		m.WireVersion = int(max(p.Wire, p.Build.Wire))
		m.LogVersion = int(p.Build.Log)
	}
}

func member(p protocol.Peer) Member {
	return Member{
		Name: p.Name, Log: logName(p.Log), Addr: p.Addr, Suspected: p.Suspected, Stateless: p.Stateless(), Outdated: p.Lacks(roster.StatelessMembers),
		Draining: p.Left || p.Leaving && !p.Suspected, // one that died in mid-drain has not left
	}
}

// findUnadopted marks and counts what waits for an adopter.
func (s *Status) findUnadopted() {
	up := map[string]bool{s.Self.Log: true}
	for _, m := range s.Members {
		up[m.Log] = !m.Suspected
	}
	counts := make(map[string]Unadopted)
	for _, t := range s.Transactions {
		var resources []string
		for i, m := range t.Members {
			lost := m.Stateless && !up[m.Log]
			if t.Phase == PhaseFinishing && m.Awaited && lost {
				t.Members[i].Unadopted = true
				resources = append(resources, m.Resources...)
			}
		}
		slices.Sort(resources)
		for _, name := range slices.Compact(resources) {
			counts[name] = Unadopted{name, counts[name].Transactions + 1, max(counts[name].Oldest, t.Age)}
		}
	}
	delete(counts, NoOp)
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		s.Unadopted = append(s.Unadopted, counts[name])
	}
}

func txStatus(t protocol.TxStatus) TxStatus {
	s := TxStatus{ID{t.Tx}, t.Age, PhaseDeciding, Pending, Cause(t.Verdict.Cause), txMembers(t.Desc, t.Marks)}
	switch {
	case t.Verdict.Outcome.Final():
		s.Phase = PhaseFinishing
		s.Outcome = Outcome(t.Verdict.Outcome)
	case t.FS.Cause != 0:
		s.Phase = PhaseRecovering
	case t.Voting:
		s.Phase = PhaseVoting
	}
	for _, i := range t.Awaited {
		s.Members[i].Awaited = true
	}
	for _, i := range t.Adopted {
		s.Members[i].Adopted = true
	}
	return s
}

func txMembers(d *protocol.Descriptor, marks []protocol.Mark) []TxMember {
	members := make([]TxMember, len(d.Members))
	for i, m := range d.Members {
		members[i] = TxMember{
			Name: m.Name, Log: logName(m.Log), Decider: d.Rank(i) >= 0, Stateless: m.Stateless(),
			VotedYes: marks[i]&protocol.VotedYes != 0, Done: marks[i]&protocol.IsDone != 0,
		}
	}
	for _, b := range d.Branches {
		members[b.Member].Resources = append(members[b.Member].Resources, b.Resource)
	}
	return members
}

// missingStatus describes a resource that the log has open branches in, and that has yet to be added.
func missingStatus(name string, core protocol.ResourceStatus) ResourceStatus {
	return ResourceStatus{
		Name: name, Backlog: core.Branches, BacklogBytes: core.Bytes,
		LastError: "it has not been added since the node started, and its branches wait for AddResource",
	}
}

func (r *runner) status() ResourceStatus {
	core := r.loop.core.Status().Resource(r.name)
	s := ResourceStatus{Name: r.name, Recovered: core.Recovered, Backlog: core.Branches, BacklogBytes: core.Bytes}
	s.Removing = r.presence != serving
	for _, k := range core.Orphans {
		s.Orphans = append(s.Orphans, k.String())
		s.Orphaned = append(s.Orphaned, Orphan{ID{k.Tx}, k.String()})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s.Failing = r.failing
	if r.lastErr != nil {
		s.LastError = r.lastErr.Error()
	}
	return s
}

// Ready returns nil if the node can commit now, and otherwise says why not.
// It is cheap enough for a health check.
func (n *Node) Ready() (err error) {
	ran := n.loop.step(func() {
		switch {
		case n.loop.draining:
			err = errDraining
		case n.loop.core.Status().Tolerates() < 0 && n.cfg.Stateless:
			err = errors.New("too few members can be reached to decide a transaction: only upgraded ones with a disk count")
		case n.loop.core.Status().Tolerates() < 0:
			err = errors.New("too few members can be reached to decide a transaction")
		case n.cfg.Stateless:
			// Its links work, but no other member could begin anything with it.
			err = n.loop.mesh.Dialable()
		}
		for _, name := range slices.Sorted(maps.Keys(n.cfg.Resources)) {
			r := n.loop.runners[name]
			needed := r != nil && r.configured && r.presence == serving && name != NoOp
			if needed && !n.loop.core.Status().Resource(name).Recovered {
				err = errors.Join(err, fmt.Errorf("resource %q has not recovered", name))
			}
		}
	})
	if !ran {
		return n.Err()
	}
	if err != nil {
		return fmt.Errorf("commit: node %q is not ready: %w", n.cfg.Name, err)
	}
	return nil
}
