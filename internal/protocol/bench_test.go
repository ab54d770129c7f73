package protocol

import (
	"testing"
	"time"
)

// BenchmarkThreeNodes measures the protocol alone: three nodes in memory commit
// transactions with a branch on each, 1,024 at a time. Disks, links and
// resources take no time.
func BenchmarkThreeNodes(b *testing.B) {
	const inFlight, eachStep = 1024, 200
	var nodes [3]*benchNode
	var branches []Branch
	for i := range nodes {
		nodes[i] = startBenchNode(b, string(rune('a'+i)))
		branches = append(branches, Branch{Node: nodes[i].self.Name, Resource: "r"})
	}
	submitted := 0
	decided := 0
	for now := time.Duration(0); decided < b.N; now += time.Millisecond {
		for _, n := range nodes {
			decided += n.step(now, nodes[:])
		}
		for range min(eachStep, inFlight-submitted+decided) {
			submitted++
			refusal := nodes[0].Submit(Proposal{Tx: nodes[0].Begin(), Branches: branches, Timeout: time.Hour, Patient: true})
			if refusal != nil {
				b.Fatal(refusal)
			}
		}
	}
}

type benchNode struct {
	*Node
	self     Member
	work     Work
	appended uint64
}

func startBenchNode(b *testing.B, name string) *benchNode {
	self := peer(name).Member
	n, err := Start(Config{
		Self: self, Resources: []Resource{{Name: "r"}}, Faults: 1, VoteTimeout: time.Hour, Patience: time.Second, Retry: time.Second,
		Linger: 10 * time.Millisecond, Retention: time.Hour, SweepInterval: time.Hour, MaxBacklog: 1 << 20, MaxBacklogBytes: 1 << 20,
	}, nil)
	if err != nil {
		b.Fatal(err)
	}
	for _, other := range "abc" {
		n.SetPeer(peer(string(other)))
	}
	return &benchNode{Node: n, self: self}
}

// step carries out a node's work, and returns how many commits it has told its callers of.
func (n *benchNode) step(now time.Duration, all []*benchNode) (commits int) {
	n.Advance(now)
	n.Synced(n.appended)
	n.Collect(&n.work)
	n.appended += uint64(len(n.work.Records))
	for i := range n.work.Messages {
		e := &n.work.Messages[i]
		all[e.To-'a'].Receive(n.self, &e.Message)
	}
	for i := range n.work.Calls {
		n.Returned(&n.work.Calls[i], nil)
	}
	for _, notice := range n.work.Notices {
		if notice.Stage == StageDecided && notice.Verdict.Outcome == Committed {
			commits++
		}
	}
	return commits
}
