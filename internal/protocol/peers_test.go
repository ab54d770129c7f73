package protocol

import (
	"slices"
	"testing"
	"time"
)

func peer(name string) Peer {
	return Peer{Member: member(name, uint64(name[0]), uint64(name[0]), 1), Wire: 2}
}

// started returns node b, which has met some members.
func started(t *testing.T, met string, log ...Record) *Node {
	cfg := sampleConfig()
	cfg.Resources = nil
	n, err := Start(cfg, log)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range met {
		n.SetPeer(peer(string(name)))
	}
	return n
}

func (n *Node) submitTo(t *testing.T, node string, timeout time.Duration) {
	if r := n.Submit(Proposal{Tx: n.Begin(), Branches: []Branch{{Node: node, Resource: NoOp}}, Timeout: timeout}); r != nil {
		t.Fatal(r)
	}
}

func TestAMemberNotYetMetMaySpeakVersion1(t *testing.T) {
	n := started(t, "d", peerRecord(peer("c")))
	n.submitTo(t, "d", time.Second)
	var w Work
	n.Collect(&w)
	if len(w.Messages) == 0 || slices.ContainsFunc(w.Messages, func(e Envelope) bool { return e.To == 'c' && e.Version() > 1 }) {
		t.Errorf("it sent %v", w.Messages)
	}
}

func TestNothingIsSentToAMemberThatHasLeft(t *testing.T) {
	gone := peer("c")
	gone.Left = true
	n := started(t, "d", peerRecord(gone))
	n.submitTo(t, "d", time.Second)
	n.Advance(2 * time.Second)
	var w Work
	n.Collect(&w)
	seated := len(n.Status().Transactions(1)[0].Desc.Members) == 3
	if !seated || len(w.Messages) == 0 || slices.ContainsFunc(w.Messages, func(e Envelope) bool { return e.To == 'c' }) {
		t.Errorf("it has a seat: %t, and the node sent %v", seated, w.Messages)
	}
}

func TestAReplicaThatReturnsAsItIsGivenUpStays(t *testing.T) {
	for _, returns := range []bool{false, true} {
		n, r := started(t, ""), Peer{Member: member("r", 7, 7, 0), Wire: 2, Suspected: true}
		n.SetPeer(r)
		n.Advance(time.Minute)
		if returns {
			r.Suspected = false
			n.SetPeer(r)
		}
		var w Work
		n.Collect(&w)
		if (len(w.Roster) == 0) != returns {
			t.Errorf("it returns: %t, and the host is told %v", returns, w.Roster)
		}
	}
}

func TestWatchingDoesNotGrowWithWhatIsInDoubt(t *testing.T) {
	n := started(t, "cde")
	for i := range 1000 {
		n.submitTo(t, "c", time.Hour+time.Duration(i)) // each has a shape of its own
	}
	var w Work
	for step, want := range []string{"cde", "", "cde"} {
		n.Advance(time.Duration(step)*n.cfg.Retry/2 + n.cfg.Patience)
		n.Collect(&w)
		var got []byte
		for _, log := range slices.Sorted(slices.Values(w.Watch)) {
			got = append(got, byte(log))
		}
		if string(got) != want {
			t.Errorf("at step %d it watches %q, want %q", step, got, want)
		}
	}
}
