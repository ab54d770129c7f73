package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// Each replica commits once, and dies at some point of a second transaction.
func TestLongTenThousandReplicasLeaveLittle(t *testing.T) {
	proctest.Long(t)
	const starts = 10_000
	w := newWorld(1, nil)
	w.weather = fair()
	w.retention, w.checkpoints = 2*time.Second, 0.0002
	for range 3 {
		w.addHost()
	}
	w.addReplicas(2)
	db := new(store)
	for _, h := range w.hosts {
		h.resources[1].store = db
		h.bare = false
	}
	w.misnamed = false
	w.runLength = 8192
	err := guard(func() {
		w.assemble()
		for i := range starts {
			h := w.hosts[3+i%2]
			for _, wait := range []int{10, i % 7} {
				w.submit(w.begin(h.boot, []protocol.Branch{{Node: h.name, Resource: "db"}}))
				w.run(ms * time.Duration(wait))
			}
			w.crash(h)
			w.start(h)
			w.run(3 * ms)
			db.branches = slices.DeleteFunc(db.branches, func(b *branch) bool { return b.applied != 0 && !b.held })
		}
		w.settle()
		w.run(125 * retry)
		w.checkNothingLeft(true)
	})
	if err != nil {
		t.Fatal(err)
	}
	witness := w.hosts[0].boot.core
	if peers := witness.Status().Peers(); len(peers) != 4 || slices.ContainsFunc(peers, func(p protocol.Peer) bool { return p.Suspected }) {
		t.Errorf("the roster has %d members, want the four that live", len(peers))
	}
	if slices.ContainsFunc(db.branches, func(b *branch) bool { return b.held }) {
		t.Error("a branch is still prepared")
	}
	bytes := make(map[protocol.RecordKind]int)
	witness.Checkpoint(func(r *protocol.Record) { bytes[r.Kind] += len(r.AppendTo(nil)) })
	t.Logf("a witness's checkpoint, in bytes: %v", bytes)
	if each := bytes[protocol.FloorRecord] / starts; each == 0 || each >= 100 || bytes[protocol.PeerRecord] > 100 {
		t.Errorf("a start leaves %d bytes of tombstones, and the roster takes %d", each, bytes[protocol.PeerRecord])
	}
}
