// Package greet opens every TCP connection between nodes, for gossip and for
// links alike: a short greeting in the clear, which lets both ends say why they
// cannot talk, and then mutually authenticated TLS 1.3.
package greet

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/nbac/nbac/internal/network/throttle"
)

// Service is the first byte of a connection. Neither value starts ASCII text
// or a TLS record, so other protocols can share the port.
type Service byte

// The services.
const (
	Gossip Service = 0xB1
	Link   Service = 0xB2
)

// MaxName is the longest node name, in bytes.
const MaxName = 255

// MaxCluster is the longest name of a cluster, in bytes.
const MaxCluster = 64

const magic = "NBAC"

// The reasons for which a greeting fails that an operator must hear of.
var (
	ErrGarbage     = errors.New("the peer does not speak this protocol")
	ErrVersion     = errors.New("incompatible version")
	ErrSecret      = errors.New("wrong secret")
	ErrCertificate = errors.New("certificate refused")
	ErrCluster     = errors.New("different cluster")
)

// ErrOutdated is the ErrVersion of a peer that is older than Config.Needs.
var ErrOutdated = fmt.Errorf("%w", ErrVersion)

// ErrCut ends a greeting with a peer that Config.Cut names.
var ErrCut = errors.New("the peer is cut off")

// security says how a connection goes on after the greeting.
type security byte

const (
	inTheClear security = iota
	bySecret
	byCertificate
)

func (s security) String() string {
	switch s {
	case inTheClear:
		return "no secret"
	case bySecret:
		return "a secret"
	case byCertificate:
		return "its own certificate"
	}
	return "an unknown kind of security"
}

// greeting is laid out the same in every version, so that any two builds can
// tell each other which versions they speak.
type greeting struct {
	service        Service
	oldest, newest Version
	security       security
	name           string
}

func (g greeting) encode() []byte {
	b := append([]byte{byte(g.service)}, magic...)
	b = append(b, byte(g.oldest), byte(g.newest), byte(g.security), byte(len(g.name)))
	return append(b, g.name...)
}

func readGreeting(r io.Reader, want Service) (greeting, error) {
	// Byte by byte, so that garbage is dropped without waiting for more of it.
	var b [4]byte
	for _, c := range append([]byte{byte(want)}, magic...) {
		if _, err := io.ReadFull(r, b[:1]); err != nil {
			return greeting{}, err
		}
		if b[0] != c {
			return greeting{}, ErrGarbage
		}
	}
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return greeting{}, err
	}
	name := make([]byte, b[3])
	if _, err := io.ReadFull(r, name); err != nil {
		return greeting{}, err
	}
	if len(name) == 0 {
		return greeting{}, ErrGarbage
	}
	return greeting{want, Version(b[0]), Version(b[1]), security(b[2]), string(name)}, nil
}

// match reports why the senders of g and of theirs cannot talk.
func (g greeting) match(theirs greeting) error {
	if max(g.oldest, theirs.oldest) > min(g.newest, theirs.newest) {
		return fmt.Errorf("%w: this node speaks wire versions %d to %d, and %q speaks %d to %d",
			ErrVersion, g.oldest, g.newest, theirs.name, theirs.oldest, theirs.newest)
	}
	if g.security == theirs.security {
		return nil
	}
	kind := ErrSecret
	if g.security == byCertificate || theirs.security == byCertificate {
		kind = ErrCertificate
	}
	return fmt.Errorf("%w: this node uses %v, and %q uses %v", kind, g.security, theirs.name, theirs.security)
}

// Config describes the local end of every connection.
type Config struct {
	Service Service
	Name    string
	// Cluster, if set, refuses the peers that name another. A peer that names none is let in.
	Cluster string
	// Secrets authenticate both ends. The first is shown; all are accepted.
	Secrets [][]byte
	// TLS, if set, authenticates in place of Secrets. Each end's certificate
	// must be valid for its name.
	TLS *tls.Config
	// Needs is the oldest version that is of use. The greeting offers older ones
	// all the same and then hangs up, so that an old peer has nothing to log.
	Needs Version
	// Cut, if set, names the peers to which nothing may be sent.
	Cut func(name string) bool
}

// A Greeter greets on behalf of one node. It is safe for concurrent use.
type Greeter struct {
	own     greeting
	cluster string
	needs   Version
	cut     func(name string) bool
	custom  *tls.Config
	derived atomic.Pointer[tls.Config]
	turn    sync.Mutex // see turnTaker
}

// New checks cfg and returns its Greeter.
func New(cfg Config) (*Greeter, error) {
	if cfg.Name == "" || len(cfg.Name) > MaxName {
		return nil, fmt.Errorf("a node's name must have 1 to %d bytes, not %d", MaxName, len(cfg.Name))
	}
	if len(cfg.Cluster) > MaxCluster {
		return nil, fmt.Errorf("a cluster's name may have %d bytes, not %d", MaxCluster, len(cfg.Cluster))
	}
	g := &Greeter{own: greeting{cfg.Service, Oldest, Newest, inTheClear, cfg.Name}, cluster: cfg.Cluster, needs: cfg.Needs, cut: cfg.Cut}
	if len(cfg.Secrets) > 0 {
		derived, err := secretTLS(cfg.Secrets)
		if err != nil {
			return nil, err
		}
		g.own.security = bySecret
		g.derived.Store(derived)
	}
	if cfg.TLS != nil {
		custom, err := certificateTLS(cfg.TLS, cfg.Name)
		if err != nil {
			return nil, err
		}
		g.own.security = byCertificate
		g.custom = custom
	}
	return g, nil
}

// SetSecrets replaces the secrets for connections still to be made.
func (g *Greeter) SetSecrets(secrets [][]byte) error {
	if g.derived.Load() == nil {
		return errors.New("a node that started without a secret must restart to take one")
	}
	derived, err := secretTLS(secrets)
	if err != nil {
		return err
	}
	g.derived.Store(derived)
	return nil
}

// IsCut reports whether nothing may be sent to the named peer.
func (g *Greeter) IsCut(name string) bool { return g.cut != nil && g.cut(name) }

// Session is a connection past its greeting.
type Session struct {
	Stream  net.Conn // the connection, or TLS on top of it
	Name    string   // of the peer
	Version Version  // the newest that both ends speak
}

// Greet runs the greeting on raw, whose deadline bounds it. The caller closes raw.
func (g *Greeter) Greet(raw net.Conn, dialled bool) (Session, error) {
	return g.greet(raw, dialled, true)
}

// GreetRelayed is Greet through a relay, which gets round Config.Cut.
func (g *Greeter) GreetRelayed(raw net.Conn, dialled bool) (Session, error) {
	return g.greet(raw, dialled, false)
}

func (g *Greeter) greet(raw net.Conn, dialled, direct bool) (Session, error) {
	if dialled {
		if _, err := raw.Write(g.own.encode()); err != nil {
			return Session{}, err
		}
	}
	theirs, err := readGreeting(raw, g.own.service)
	if err != nil {
		return Session{}, err
	}
	if direct && g.IsCut(theirs.name) {
		return Session{}, ErrCut
	}
	if !dialled {
		if _, err := raw.Write(g.own.encode()); err != nil {
			return Session{}, err
		}
	}
	if err := g.own.match(theirs); err != nil {
		return Session{}, err
	}
	s := Session{raw, theirs.name, min(g.own.newest, theirs.newest)}
	if s.Version < g.needs {
		return Session{}, fmt.Errorf("%w: %q speaks wire version %d, and a stateless member needs %d: upgrade it",
			ErrOutdated, s.Name, s.Version, g.needs)
	}
	if g.own.security != inTheClear {
		s.Stream, err = g.authenticate(raw, theirs.name, dialled)
	}
	if err == nil && s.Version.NamesCluster() {
		err = g.checkCluster(s, dialled)
	}
	return s, err
}

// checkCluster swaps the names of the two ends' clusters, each after its length.
// The end that was dialled speaks first, which saves waiting for a round trip.
func (g *Greeter) checkCluster(s Session, dialled bool) error {
	own := append([]byte{byte(len(g.cluster))}, g.cluster...)
	if !dialled {
		if _, err := s.Stream.Write(own); err != nil {
			return err
		}
	}
	var size [1]byte
	if _, err := io.ReadFull(s.Stream, size[:]); err != nil {
		return err
	}
	theirs := make([]byte, size[0])
	if _, err := io.ReadFull(s.Stream, theirs); err != nil {
		return err
	}
	if dialled {
		if _, err := s.Stream.Write(own); err != nil {
			return err
		}
	}
	if !SameCluster(g.cluster, string(theirs)) {
		return fmt.Errorf("%w: this node is in the cluster %q, and %q is in %q", ErrCluster, g.cluster, s.Name, theirs)
	}
	return nil
}

// SameCluster reports whether members that name these clusters may talk. One
// that names none joins any, so a running cluster can be named member by member.
func SameCluster(a, b string) bool { return a == b || a == "" || b == "" }

// Identify returns the name of the node that has been dialled, and goes no
// further. That costs neither end a handshake, and so proves nothing to either.
func (g *Greeter) Identify(raw net.Conn) (name string, err error) {
	if _, err := raw.Write(g.own.encode()); err != nil {
		return "", err
	}
	theirs, err := readGreeting(raw, g.own.service)
	return theirs.name, err
}

// Report warns of err, which Greet returned, if it takes an operator to mend
// it. A peer that is down or slow does not.
func Report(log *throttle.Logger, addr string, err error) {
	for _, kind := range []error{ErrGarbage, ErrVersion, ErrSecret, ErrCertificate, ErrCluster} {
		if errors.Is(err, kind) {
			log.Warn("dropped a connection: "+kind.Error(), addr, err)
		}
	}
}
