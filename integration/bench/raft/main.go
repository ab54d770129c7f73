// Command raft is the benchmark's Raft peer: three hashicorp/raft nodes on
// bbolt and TCP, with batching on and one Apply for each transaction. It reads
// "clients nanoseconds bytes" from its input and answers each with a sample.
package main

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

type sample struct {
	Took      time.Duration
	Latencies []time.Duration
	Cost      struct{ Syncs, Messages, Bytes, Allocs float64 }
}

var syncs atomic.Int64

// counted counts the writes to a log.
type counted struct{ raft.LogStore }

func (c counted) StoreLogs(logs []*raft.Log) error {
	syncs.Add(1)
	return c.LogStore.StoreLogs(logs)
}

// empty is a state machine with no state.
type empty struct{ raft.MockFSM }

func (*empty) Apply(*raft.Log) any { return nil }

func main() {
	leader, err := start(os.Args[1])
	out := gob.NewEncoder(os.Stdout)
	for err == nil {
		var clients, size int
		var length time.Duration
		_, err = fmt.Scan(&clients, &length, &size)
		if err == nil {
			err = out.Encode(measure(leader, clients, length, make([]byte, size)))
		}
	}
	if !errors.Is(err, io.EOF) {
		log.Fatal(err)
	}
}

func start(dir string) (leader *raft.Raft, err error) {
	var members raft.Configuration
	var nodes []*raft.Raft
	for i := range 3 {
		transport, err := raft.NewTCPTransport("127.0.0.1:0", nil, 3, 10*time.Second, io.Discard)
		if err != nil {
			return nil, err
		}
		cfg := raft.DefaultConfig()
		cfg.LocalID = raft.ServerID(fmt.Sprint("raft", i))
		cfg.Logger = hclog.NewNullLogger()
		cfg.BatchApplyCh = true
		cfg.MaxAppendEntries = 1024
		cfg.SnapshotInterval = time.Hour
		// Its peers load the machine between its rounds, which must not depose its leader.
		cfg.HeartbeatTimeout = 3 * time.Second
		cfg.ElectionTimeout = 3 * time.Second
		cfg.LeaderLeaseTimeout = 3 * time.Second
		store, err := raftboltdb.NewBoltStore(filepath.Join(dir, string(cfg.LocalID)))
		if err != nil {
			return nil, err
		}
		cache, err := raft.NewLogCache(4096, counted{store})
		if err != nil {
			return nil, err
		}
		node, err := raft.NewRaft(cfg, &empty{}, cache, store, raft.NewDiscardSnapshotStore(), transport)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
		members.Servers = append(members.Servers, raft.Server{ID: cfg.LocalID, Address: transport.LocalAddr()})
	}
	if err := nodes[0].BootstrapCluster(members).Error(); err != nil {
		return nil, err
	}
	select {
	case <-nodes[0].LeaderCh():
		return nodes[0], nil
	case <-time.After(time.Minute):
		return nil, errors.New("no leader was elected")
	}
}

func measure(leader *raft.Raft, clients int, length time.Duration, payload []byte) (s sample) {
	var before, after runtime.MemStats
	var wg sync.WaitGroup
	var mu sync.Mutex
	runtime.ReadMemStats(&before)
	syncs.Store(0)
	began := time.Now()
	for range clients {
		wg.Go(func() {
			var mine []time.Duration
			for at := time.Now(); mine == nil || at.Sub(began) < length; at = time.Now() {
				if err := leader.Apply(payload, 0).Error(); err != nil {
					log.Fatal(err)
				}
				mine = append(mine, time.Since(at))
			}
			mu.Lock()
			defer mu.Unlock()
			s.Latencies = append(s.Latencies, mine...)
		})
	}
	wg.Wait()
	s.Took = time.Since(began)
	runtime.ReadMemStats(&after)
	s.Cost.Syncs = float64(syncs.Load())
	s.Cost.Allocs = float64(after.Mallocs - before.Mallocs)
	s.Cost.Messages = -1
	s.Cost.Bytes = -1
	return s
}
