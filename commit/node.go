package commit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/host/crew"
	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/wal"
)

// Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg     Config
	self    protocol.Member
	logger  hclog.Logger
	faults  seam.Faults
	started time.Time
	log     *wal.Log // nil if it is stateless
	mesh    *mesh.Mesh
	crew    crew.Crew[*job]
	desk    desk
	orphans repeats
	writing atomic.Int32 // 1 more than the chores since the write under way began; 0 if there is none
	misuses repeats
	ambient ambient.Host // the transactions that contexts carry
	retries retryCounts
	attachment

	inFlight chan struct{} // a token for each undecided transaction begun here
	queries  chan struct{} // a token for each query under way

	ctx      context.Context // ends when the node stops, with the cause
	stop     context.CancelCauseFunc
	tasks    sync.WaitGroup // every goroutine that calls a resource
	closed   chan struct{}  // the log and the sockets are released
	closeErr error

	adding   sync.Mutex // It is held while a resource is added, or begins to be removed.
	listings turns      // They are taken to recover or list a resource.

	mu sync.Mutex // guards the rest
	loop
	runners   map[string]*runner
	admitted  []submission // empty, for its memory
	reports   map[uint64]chan<- protocol.Report
	searches  map[uint64]chan<- protocol.Search
	preparing map[protocol.Key]*lazyContext
	changed   chan struct{} // closed and replaced when the view of the cluster changes
	draining  bool
	alarms    []string
}

// Open starts a node from its log, or with a new one if Dir has none. It does
// not wait for peers or for resources to recover: transactions do.
func Open(cfg Config) (*Node, error) {
	if err := cfg.complete(); err != nil {
		return nil, fmt.Errorf("commit: bad Config: %w", err)
	}
	n := &Node{
		cfg: cfg, logger: cfg.Logger.Named("nbac").With("node", cfg.Name), faults: *seam.Of(&cfg),
		runners:  make(map[string]*runner),
		listings: make(turns, maxListings),
		inFlight: make(chan struct{}, cfg.Limits.InFlight), queries: make(chan struct{}, maxQueries),
		closed: make(chan struct{}), changed: make(chan struct{}),
		desk:      desk{txs: make(map[uint64]*Tx)},
		reports:   make(map[uint64]chan<- protocol.Report),
		searches:  make(map[uint64]chan<- protocol.Search),
		preparing: make(map[protocol.Key]*lazyContext),
	}
	n.attachment = ambient.Attach(&n.ambient)
	n.ambient.Hooks.Runner = hookRunner{n}
	n.ambient.SetSecrets(secrets(cfg.Secret, cfg.AcceptSecrets))
	n.crew = crew.Crew[*job]{Run: (*job).run, Report: n.returned, Workers: &n.tasks}
	n.ctx, n.stop = context.WithCancelCause(context.Background())
	if err := n.open(); err != nil {
		n.stop(err)
		return nil, fmt.Errorf("commit: opening node %q: %w", cfg.Name, errors.Join(err, n.release()))
	}
	n.step(func() {}) // hands out the calls to Recover
	err := n.mesh.Start((*handler)(n))
	if err != nil {
		n.stop(err)
	}
	go n.run()
	if err != nil {
		return nil, fmt.Errorf("commit: opening node %q: %w", cfg.Name, errors.Join(err, n.Close()))
	}
	return n, nil
}

// open takes the log and the sockets.
func (n *Node) open() (err error) {
	// The generator is seeded by the operating system.
	n.self = protocol.Member{Name: n.cfg.Name, Log: rand.Uint64() | 1, Boot: rand.Uint64() | 1}
	var records []protocol.Record
	if !n.cfg.Stateless {
		if records, err = n.openLog(); err != nil {
			return err
		}
		n.self.Log, n.self.Starts = n.log.ID(), n.log.Starts()
	}
	n.started = time.Now()
	cfg := n.cfg.core(n.self)
	cfg.RunLength = runLength
	cfg.SkipIDs = n.desk.skipTo
	cfg.AddsResources = !n.cfg.Stateless && addsResources(n.cfg.Dir)
	if n.core, err = protocol.Start(cfg, records); err != nil {
		return err
	}
	for name, r := range n.cfg.Resources {
		if n.runners[name], err = newRunner(n, name, r); err != nil {
			return fmt.Errorf("binding resource %q: %w", name, err)
		}
		n.runners[name].configured = true
	}
	if missing := n.core.Status().MissingResources(); len(missing) > 0 {
		n.logger.Warn("the log has open branches that wait for AddResource", "resources", missing)
	}
	if err := n.connect(n.core.Offers().Short()); err != nil {
		return err
	}
	n.announceOffers()
	return nil
}

// run does the node's slow chores, then takes it down once it has stopped.
func (n *Node) run() {
	chores := time.NewTicker(time.Second)
	defer chores.Stop()
	for n.ctx.Err() == nil {
		select {
		case <-chores.C:
			n.watchDisk()
			n.rememberPeers()
			n.step(n.watchSiblings)
			n.step(n.trim) // unforced records pile up while nothing else is written
		case <-n.ctx.Done():
		}
	}
	if err := n.Err(); !errors.Is(err, ErrClosed) {
		n.logger.Error("the node has stopped", "error", err)
	}
	n.mu.Lock() // once we have held it, no step does anything more
	n.disarm()
	for _, ctx := range n.preparing {
		ctx.cancel()
	}
	for _, r := range n.runners {
		r.failed.stop()
	}
	n.mu.Unlock()
	for _, tx := range n.desk.close(n.Err()) {
		tx.withdraw(protocol.Unavailable, n.Err())
		tx.wake()
	}
	n.closeErr = n.release()
	close(n.closed)
}

// watchSiblings names the siblings whose unprepared work this node would be the
// first to end. They can hold locks before a transaction is submitted, when no
// decider watches them yet.
func (n *Node) watchSiblings() {
	siblings := make(map[uint64]bool)
	shared := false
	for name, r := range n.runners {
		if !r.sharesLocks() {
			continue
		}
		shared = true
		log, ok := n.core.Status().Predecessor(name)
		if ok {
			siblings[log] = true
		}
	}
	n.mesh.WatchSiblings(slices.Collect(maps.Keys(siblings)))
	_, _, oldest := n.core.Status().Open()
	if shared && len(n.preparing) > 0 && oldest > releaseEvery {
		n.tasks.Go(n.mesh.Alert) // A Prepare may be waiting for a lock.
	}
}

// release frees the log last. Its lock keeps the next start from calling
// Recover while a call of this one is still running.
func (n *Node) release() (err error) {
	if n.mesh != nil {
		err = n.mesh.Close()
	}
	n.tasks.Wait()
	if n.log != nil {
		err = errors.Join(err, n.log.Close())
	}
	return err
}

// Close stops the node and waits for its goroutines, so a resource's method
// must not call it. To its peers this is a crash, which they get over; see
// Drain for leaving with nothing in flight. Close can be called again.
//
// It waits for a gossip probe that has gone unanswered. So just after a peer has
// stopped it can take 1.6 s, twice that if stateless, and five times as long on a WAN.
func (n *Node) Close() error {
	n.rememberPeers()
	n.stop(ErrClosed)
	<-n.closed
	return n.closeErr
}

// Done is closed when the node stops: by Close, or by itself when it cannot go
// on safely, as after a failed write to its log. Call Close even then.
func (n *Node) Done() <-chan struct{} { return n.ctx.Done() }

// Err returns nil while the node runs, then ErrClosed or why it stopped itself.
func (n *Node) Err() error {
	if n.ctx.Err() == nil { // which takes no lock
		return nil
	}
	return context.Cause(n.ctx)
}

// fail stops the node for good.
func (n *Node) fail(err error) { n.stop(fmt.Errorf("commit: node %q stopped: %w", n.cfg.Name, err)) }

// Name returns Config.Name, or the one that a stateless member was given.
func (n *Node) Name() string { return n.cfg.Name }

// Addr returns the host:port to put in other nodes' Peers.
func (n *Node) Addr() string { return n.mesh.Addr() }
