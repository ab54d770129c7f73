package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/host/workers"
	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/wal"
)

// This is presumed-abort two-phase commit on the same log, links and workers as nbac,
// as the floor for any blocking protocol. It has every shortcut that nbac has:
// only votes and the coordinator's decision are forced, and acknowledgements
// ride on later writes. It does none of the work for failures: no deadlines,
// retries, descriptors or retained outcomes, and its checkpoints are empty.

const (
	prepare = iota // messages and records alike
	yes
	decided
	applied
	ended
)

const (
	sites  = 3
	header = 1 + 8 // the kind, and an ID whose low bits are its coordinator
	linger = 20 * time.Millisecond
)

type twoPhase [sites]*site

type site struct {
	index uint64
	log   *wal.Log
	mesh  *mesh.Mesh
	timer *time.Timer
	calls workers.Pool[call]
	syncs atomic.Uint64

	mu        sync.Mutex
	seq       uint64
	open      map[uint64]*coordinated
	held      []afterSync
	lingering bool
	scratch   []byte
}

type coordinated struct {
	votes, acks int
	done        chan struct{}
}

type afterSync struct {
	record uint64
	kind   byte
	id     uint64
}

func (b *bench) openTwoPhase(o options) (p *twoPhase, err error) {
	p = new(twoPhase)
	var peers []string
	for i := range p {
		p[i], err = b.openSite(uint64(i), o, peers)
		if err != nil {
			p.close()
			return nil, err
		}
		peers = append(peers, p[i].mesh.Addr())
	}
	return p, await(b.ctx, func() bool { return len(p[0].mesh.Peers())+len(p[1].mesh.Peers())+len(p[2].mesh.Peers()) == 6 })
}

func (b *bench) openSite(index uint64, o options, peers []string) (*site, error) {
	s := &site{index: index, open: make(map[uint64]*coordinated)}
	s.calls = workers.Pool[call]{Run: call.run, Report: s.returned, Running: new(sync.WaitGroup)}
	dir, err := os.MkdirTemp(b.dir, "2pc")
	if err != nil {
		return nil, err
	}
	s.log, err = wal.Open(dir, wal.Options{Synced: s.synced, BeforeWrite: o.beforeWrite})
	if err != nil {
		return nil, err
	}
	s.timer = time.AfterFunc(linger, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.lingering {
			s.flush()
		}
	})
	s.mesh, err = mesh.New(mesh.Config{
		Self:   mesh.Identity{Name: fmt.Sprint("n", index), Log: index + 1, Boot: index + 1, Starts: 1},
		Listen: "127.0.0.1:0", Peers: peers, Logger: hclog.NewNullLogger(),
	})
	if err != nil {
		return nil, errors.Join(err, s.log.Close())
	}
	return s, s.mesh.Start(s)
}

func (p *twoPhase) close() {
	for _, s := range p {
		if s != nil {
			_ = s.mesh.Close()
			_ = s.log.Close() // its log is about to be removed
			s.calls.Running.Wait()
		}
	}
}

func (p *twoPhase) peer() local {
	return local{
		transact: func(_ context.Context, client int) error { return p[client%sites].decide() },
		spent: func() (total cost) {
			for _, s := range p {
				total.Syncs += float64(s.syncs.Load())
				total.Messages += float64(s.mesh.Stats().Messages)
				total.Bytes += float64(s.mesh.Stats().Bytes)
			}
			return total
		},
	}
}

func (s *site) decide() error {
	tx := &coordinated{done: make(chan struct{})}
	s.mu.Lock()
	s.seq++
	id := s.seq*sites + s.index
	s.open[id] = tx
	s.broadcast(prepare, id, payload)
	s.mu.Unlock()
	<-tx.done
	return s.log.Err()
}

func (s *site) encode(kind byte, id uint64, body []byte) []byte {
	s.scratch = append(binary.BigEndian.AppendUint64(append(s.scratch[:0], kind), id), body...)
	return s.scratch
}

func (s *site) broadcast(kind byte, id uint64, body []byte) {
	for to := range uint64(sites) {
		s.send(to, kind, id, body)
	}
}

func (s *site) send(to uint64, kind byte, id uint64, body []byte) {
	if to == s.index {
		s.handle(kind, id, body)
	} else {
		s.mesh.Send(to+1, s.encode(kind, id, body))
	}
}

func (s *site) Receive(_ mesh.Identity, batch []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(batch) > 0 {
		size := header
		if batch[0] == prepare {
			size += len(payload)
		}
		s.handle(batch[0], binary.BigEndian.Uint64(batch[1:]), batch[header:size])
		batch = batch[size:]
	}
	return nil
}

func (s *site) handle(kind byte, id uint64, body []byte) {
	tx := s.open[id]
	switch kind {
	case prepare:
		s.calls.Add(call{commit.Resource.Prepare, yes, id, bytes.Clone(body)})
	case yes:
		tx.votes++
		if tx.votes == sites {
			s.write(decided, id, nil)
		}
	case decided:
		s.calls.Add(call{commit.Resource.Commit, applied, id, nil})
	case applied:
		tx.acks++
		if tx.acks == sites {
			delete(s.open, id)
			s.write(ended, id, nil)
		}
	}
}

// call is a call to the resource, which has to be allowed to block.
type call struct {
	method func(commit.Resource, context.Context, commit.Branch) error
	result byte
	id     uint64
	body   []byte
}

func (c call) run() {
	_ = c.method(empty{}, context.Background(), commit.Branch{Payload: c.body}) // it never fails
}

func (s *site) returned(calls []call) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range calls {
		s.write(c.result, c.id, c.body)
	}
}

func (s *site) write(kind byte, id uint64, body []byte) {
	s.held = append(s.held, afterSync{s.log.Append(s.encode(kind, id, body)), kind, id})
	if kind == yes || kind == decided {
		s.flush()
	} else if !s.lingering {
		s.lingering = true
		s.timer.Reset(linger)
	}
}

func (s *site) flush() {
	s.lingering = false
	s.log.Flush()
}

func (s *site) synced(w wal.Sync) {
	s.syncs.Add(1)
	s.mu.Lock()
	defer s.mu.Unlock()
	// After a failed write everything is let go, and decide reports the error.
	for len(s.held) > 0 && (s.held[0].record <= w.Index || w.Err != nil) {
		h := s.held[0]
		s.held = s.held[1:]
		switch h.kind {
		case yes, applied:
			s.send(h.id%sites, h.kind, h.id, nil)
		case decided:
			close(s.open[h.id].done)
			s.broadcast(decided, h.id, nil)
		}
	}
	size, _ := s.log.Size()
	if size > 4<<20 {
		s.log.Rewrite(nil)
	}
}

func (*site) PeerChanged(mesh.Peer)   {}
func (*site) Heartbeat(mesh.Identity) {}
func (*site) Fatal(error)             {}
