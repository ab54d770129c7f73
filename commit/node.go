package commit

import (
	"fmt"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg    Config
	logger hclog.Logger
	// loop runs the protocol. The node's methods are the callers' ways into it.
	loop *loop

	// ambient holds the transactions that contexts carry.
	ambient ambient.Host
	attachment
	// retries counts the tries that Run has repeated.
	retries retryCounts
	// misuses keeps a caller's mistake from being logged at every call.
	misuses repeats
	// adding is held while a resource is added, or begins to be removed.
	adding sync.Mutex
}

// Open starts a node from its log, or with a new one if Dir has none. It does
// not wait for peers or for resources to recover: transactions do.
func Open(cfg Config) (*Node, error) {
	if err := cfg.complete(); err != nil {
		return nil, fmt.Errorf("commit: bad Config: %w", err)
	}
	n := &Node{cfg: cfg, logger: cfg.Logger.Named("nbac").With("node", cfg.Name)}
	n.attachment = ambient.Attach(&n.ambient)
	n.ambient.Hooks.Runner = hookRunner{n}
	n.ambient.SetSecrets(secrets(cfg.Secret, cfg.AcceptSecrets))
	n.loop = newLoop(&n.cfg, n.logger, n.attachment)
	if err := n.loop.start(); err != nil {
		return nil, fmt.Errorf("commit: opening node %q: %w", cfg.Name, err)
	}
	return n, nil
}

// Close stops the node and waits for its goroutines, so a resource's method
// must not call it. To its peers this is a crash, which they get over; see
// Drain for leaving with nothing in flight. Close can be called again.
//
// It waits for a gossip probe that has gone unanswered. So just after a peer has
// stopped it can take 1.6 s, twice that if stateless, and five times as long on a WAN.
func (n *Node) Close() error { return n.loop.close() }

// Done is closed when the node stops: by Close, or by itself when it cannot go
// on safely, as after a failed write to its log. Call Close even then.
func (n *Node) Done() <-chan struct{} { return n.loop.ctx.Done() }

// Err returns nil while the node runs, then ErrClosed or why it stopped itself.
func (n *Node) Err() error { return n.loop.err() }

// Name returns Config.Name, or the one that a stateless member was given.
func (n *Node) Name() string { return n.cfg.Name }

// Addr returns the host:port to put in other nodes' Peers.
func (n *Node) Addr() string { return n.loop.mesh.Addr() }
