package commit

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
)

// connect binds the node's sockets.
func (n *Node) connect(offers protocol.Offers) (err error) {
	cfg := mesh.Config{
		Self: mesh.Identity(n.self), Cluster: n.cfg.Cluster, Listen: n.cfg.Listen, Advertise: n.cfg.Advertise, Peers: n.cfg.Peers,
		Secrets: secrets(n.cfg.Secret, n.cfg.AcceptSecrets), TLS: n.cfg.TLS, Insecure: n.cfg.Insecure,
		WAN: n.cfg.Profile == WAN, Stateless: n.cfg.Stateless, Offers: string(offers),
		Logger: n.logger, Cut: n.faults.Cut,
	}
	if n.log != nil {
		cfg.OpenedAt, cfg.Synced = n.log.OpenedAt(), n.log.Position
	}
	for _, p := range n.core.Status().Peers() {
		cfg.Roster = append(cfg.Roster, mesh.Peer{Identity: mesh.Identity(p.Member), Addr: p.Addr, Synced: p.Synced, Suspected: true})
	}
	if n.mesh, err = mesh.New(cfg); err != nil {
		return err
	}
	evictions, _, _ := n.core.Status().Evictions()
	for _, e := range evictions {
		n.mesh.Refuse(e.Log, protocol.ErrEvicted.Error())
	}
	return nil
}

// SetSecrets changes Config.Secret and Config.AcceptSecrets on a running node.
// To rotate, finish each of these on every node before the next: accept the
// new secret; use it, accepting the old; drop the old.
func (n *Node) SetSecrets(secret []byte, accept ...[]byte) error {
	if len(secret) == 0 {
		return errors.New("commit: the secret is empty")
	}
	if err := n.Err(); err != nil {
		return err
	}
	if err := n.mesh.SetSecrets(secrets(secret, accept)); err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	n.ambient.SetSecrets(secrets(secret, accept))
	return nil
}

// rememberPeers logs how far the peers' logs have come (rule 7).
func (n *Node) rememberPeers() {
	if n.cfg.Stateless {
		return
	}
	peers := n.mesh.Peers()
	n.step(func() {
		for _, p := range peers {
			n.core.Remember(protocol.Member(p.Identity), p.Synced)
		}
	})
}

// dismiss tells the network of a member that is off the roster. That may call
// back into the node, so it happens outside the lock.
func (n *Node) dismiss(c protocol.RosterChange) {
	delete(n.outbox.of, c.Log)
	n.tasks.Go(func() {
		if c.Evicted {
			n.logger.Warn("member evicted", "member", c.Name, "log", logName(c.Log))
			n.mesh.Refuse(c.Log, protocol.ErrEvicted.Error())
		} else {
			n.mesh.Forget(c.Log)
		}
	})
}

// handler is a Node as the network sees it.
type handler Node

func (h *handler) Receive(from mesh.Identity, batch []byte) (err error) {
	n := (*Node)(h)
	n.step(func() {
		g := n.outbox.from(from)
		var missedDefinition bool
		missedDefinition, err = n.decoder.BatchFrom(g, batch, func(m *protocol.Message) {
			if m.Kind == protocol.UnknownDescriptor {
				g.Resend()
			} else {
				n.core.Receive(protocol.Member(from), m)
			}
		})
		if missedDefinition {
			n.outbox.add(n.mesh, &protocol.Envelope{To: from.Log, Message: protocol.Message{Kind: protocol.UnknownDescriptor}})
		}
	})
	return err
}

func (h *handler) PeerChanged(p mesh.Peer) {
	n := (*Node)(h)
	n.step(func() {
		n.outbox.meet(p)
		n.core.SetPeer(protocol.Peer{
			Member: protocol.Member(p.Identity), Addr: p.Addr, Synced: p.Synced, Wire: p.Wire, Offers: protocol.Offers(p.Offers),
			Suspected: p.Suspected, Leaving: p.Leaving, Left: p.Left,
		})
		close(n.changed)
		n.changed = make(chan struct{})
	})
}

func (h *handler) Heartbeat(from mesh.Identity) {
	n := (*Node)(h)
	n.step(func() { n.core.Heartbeat(protocol.Member(from)) })
}

func (h *handler) Fatal(err error) {
	n := (*Node)(h)
	n.fail(err)
	if errors.Is(err, mesh.ErrRestored) && !n.cfg.Stateless {
		if err := markRestored(n.cfg.Dir, err); err != nil {
			n.logger.Error("the data directory could not be marked as restored: do not start it again", "error", err)
		}
	}
}
