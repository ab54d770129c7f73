package commit

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
)

// connect binds the node's sockets.
func (l *loop) connect(offers protocol.Offers) (err error) {
	cfg := mesh.Config{
		Self: mesh.Identity(l.self), Cluster: l.cfg.Cluster, Listen: l.cfg.Listen, Advertise: l.cfg.Advertise, Peers: l.cfg.Peers,
		Secrets: secrets(l.cfg.Secret, l.cfg.AcceptSecrets), TLS: l.cfg.TLS, Insecure: l.cfg.Insecure,
		WAN: l.cfg.Profile == WAN, Stateless: l.cfg.Stateless, Offers: string(offers),
		Logger: l.logger, Cut: l.faults.Cut,
	}
	if l.log != nil {
		cfg.OpenedAt = l.log.OpenedAt()
		cfg.Synced = l.log.Position
	}
	for _, p := range l.core.Status().Peers() {
		cfg.Roster = append(cfg.Roster, mesh.Peer{Identity: mesh.Identity(p.Member), Addr: p.Addr, Synced: p.Synced, Suspected: true})
	}
	l.mesh, err = mesh.New(cfg)
	if err != nil {
		return err
	}
	evictions, _, _ := l.core.Status().Evictions()
	for _, e := range evictions {
		l.mesh.Refuse(e.Log, protocol.ErrEvicted.Error())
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
	if err := n.loop.mesh.SetSecrets(secrets(secret, accept)); err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	n.ambient.SetSecrets(secrets(secret, accept))
	return nil
}

// rememberPeers logs how far the peers' logs have come (rule 7).
func (l *loop) rememberPeers() {
	if l.cfg.Stateless {
		return
	}
	peers := l.mesh.Peers()
	l.step(func() {
		for _, p := range peers {
			l.core.Remember(protocol.Member(p.Identity), p.Synced)
		}
	})
}

// dismiss tells the network of a member that is off the roster. That may call
// back into the node, so it happens outside the lock.
func (l *loop) dismiss(c protocol.RosterChange) {
	delete(l.outbox.of, c.Log)
	l.tasks.Go(func() {
		if c.Evicted {
			l.logger.Warn("member evicted", "member", c.Name, "log", logName(c.Log))
			l.mesh.Refuse(c.Log, protocol.ErrEvicted.Error())
		} else {
			l.mesh.Forget(c.Log)
		}
	})
}

// handler is a loop as the network sees it.
type handler loop

func (h *handler) Receive(from mesh.Identity, batch []byte) (err error) {
	l := (*loop)(h)
	l.step(func() {
		g := l.outbox.from(from)
		var missedDefinition bool
		missedDefinition, err = l.decoder.BatchFrom(g, batch, func(m *protocol.Message) {
			if m.Kind == protocol.UnknownDescriptor {
				g.Resend()
			} else {
				l.core.Receive(protocol.Member(from), m)
			}
		})
		if missedDefinition {
			l.outbox.add(l.mesh, &protocol.Envelope{To: from.Log, Message: protocol.Message{Kind: protocol.UnknownDescriptor}})
		}
	})
	return err
}

func (h *handler) PeerChanged(p mesh.Peer) {
	l := (*loop)(h)
	l.step(func() {
		l.outbox.meet(p)
		l.core.SetPeer(protocol.Peer{
			Member: protocol.Member(p.Identity), Addr: p.Addr, Synced: p.Synced, Wire: p.Wire, Offers: protocol.Offers(p.Offers),
			Suspected: p.Suspected, Leaving: p.Leaving, Left: p.Left,
		})
		close(l.changed)
		l.changed = make(chan struct{})
	})
}

func (h *handler) Heartbeat(from mesh.Identity) {
	l := (*loop)(h)
	l.step(func() { l.core.Heartbeat(protocol.Member(from)) })
}

func (h *handler) Fatal(err error) {
	l := (*loop)(h)
	l.fail(err)
	if errors.Is(err, mesh.ErrRestored) && !l.cfg.Stateless {
		if err := markRestored(l.cfg.Dir, err); err != nil {
			l.logger.Error("the data directory could not be marked as restored: do not start it again", "error", err)
		}
	}
}
