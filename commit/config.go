package commit

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Config configures a Node. Listen is required, and so are Name and Dir unless
// it is Stateless. The zero values of the rest work.
type Config struct {
	// Name is how transactions address this node. It is unique in the cluster,
	// and stays the same for as long as Dir does.
	Name string
	// Dir holds the node's log. Never restore it from a backup or share it.
	Dir string
	// Stateless makes a member with no Dir, for a replica that has no volume. It
	// is a new member at each start, and Name defaults to a random one. Its
	// resources must all be Adoptable. Its transactions are decided by members
	// that have a Dir, such as witnesses, and finished by its siblings if it dies.
	Stateless bool
	// Listen is the host:port for gossip and data, over UDP and TCP. Port 0
	// picks one, which Node.Addr returns.
	Listen string
	// Advertise is the host:port at which peers reach this node, if not Listen.
	Advertise string
	// Peers are the addresses of any members. They may use host names, be
	// down, or include this node.
	Peers []string
	// Cluster names the installation, in at most 64 bytes. Members with different
	// names refuse each other, even if they share a Secret. A member with no name
	// joins any, so a running cluster can be named one member at a time.
	Cluster string

	// Secret, of 16 random bytes or more, is shared by the cluster. It encrypts
	// gossip and authenticates connections. It is required off loopback.
	Secret []byte
	// AcceptSecrets are accepted from peers too, while Secret is being rotated.
	AcceptSecrets [][]byte
	// TLS secures connections with certificates of your own, each of which
	// must bear its node's name. It needs RootCAs or ClientCAs, or a verifier of
	// its own: the system's roots would let anyone join. Secret still covers gossip.
	TLS *tls.Config
	// Insecure allows listening off loopback without a Secret.
	Insecure bool

	// Resources are what this node can commit to, by name. A node with none is
	// a witness: it only helps to decide. Node.AddResource adds more later.
	Resources map[string]Resource

	// Faults is how many of its deciders a transaction begun here can lose and
	// still end. It takes 2*Faults+1 members with a Dir. The default is 1.
	Faults int
	// AllowBlocking permits transactions while fewer members are known. Those
	// can block, as in two-phase commit, until a lost node returns.
	AllowBlocking bool
	// OneWrite takes one forced write out of the latency of transactions begun
	// here. Outcomes are as safe, but a transaction can wait for a lost
	// participant if another decider restarted while it was in flight. It has no
	// effect on transactions with a stateless member.
	OneWrite bool
	// OnePhase lets a Run whose only work is in one SQL resource of this node end in
	// a plain COMMIT, at little more than the cost of a local transaction. It then has
	// the weaknesses of one. If the answer to COMMIT is lost, so is the outcome: Run
	// returns ErrInDoubt, and Outcome says Unknown. So it does if the node dies before
	// it has told the others.
	OnePhase bool

	// Profile sets the timing of failure detection and retries.
	Profile Profile
	// VoteTimeout is how long a transaction waits for votes, and for members
	// that have not been seen yet. The default is 5 s, or 15 s for WAN.
	VoteTimeout time.Duration
	// TxExpiry is how long a Tx may stay unsubmitted. The default is a minute.
	TxExpiry time.Duration
	// Retention is how long outcomes stay answerable, counted while the node
	// runs. The default is 24 hours. At most 32 million are retained.
	Retention time.Duration
	// SweepInterval is how often a Lister is checked for orphans. The default is 10 s.
	SweepInterval time.Duration
	Limits        Limits

	// Logger hears only of trouble and of changes to the cluster. The default
	// is hclog.Default().
	Logger   hclog.Logger
	Observer Observer
	Tracer   Tracer

	faultSlot //nolint:unused // Package seam reaches it through a promoted method.
}

// faultSlot is how this module's tests and its harness put faults into a node.
type faultSlot = seam.Slot //nolint:unused // Config embeds it.

// Profile is a set of timings.
type Profile uint8

// The profiles.
const (
	LAN Profile = iota // round trips of a few milliseconds at most
	WAN                // across regions
)

// Limits bound what a node takes on. A zero field has its default.
type Limits struct {
	Payload      int // bytes in a payload: 4 MiB. Those for one node total at most 48 MiB
	Branches     int // in a transaction: 256, and at most 4,096
	InFlight     int // undecided transactions begun here, past which callers wait: 16,384
	Backlog      int // open branches of a resource, past which it votes No: 65,536
	BacklogBytes int // the same, in bytes of payload: 256 MiB
}

// maxWait keeps sums of durations far from overflow.
const maxWait = 10 * 365 * 24 * time.Hour

// complete checks c and fills in its defaults.
func (c *Config) complete() error {
	if c.Stateless && c.Name == "" {
		c.Name = randomName()
	}
	if err := checkName("Name", c.Name); err != nil {
		return err
	}
	if c.Cluster != "" {
		if err := checkName("Cluster", c.Cluster); err != nil {
			return err
		}
	}
	for name, r := range c.Resources {
		if err := c.checkResource(name, r); err != nil {
			return err
		}
	}
	resources := map[string]Resource{NoOp: new(noOp)}
	maps.Copy(resources, c.Resources)
	c.Resources = resources
	l := &c.Limits
	durations := []time.Duration{c.VoteTimeout, c.TxExpiry, c.Retention, c.SweepInterval}
	switch {
	case c.Stateless && c.Dir != "":
		return errors.New("a Stateless member has no Dir: set one or the other")
	case c.Dir == "" && !c.Stateless:
		return errors.New("a Dir is required, to hold the log, unless the member is Stateless")
	case c.Listen == "":
		return errors.New(`a Listen address is required, such as "127.0.0.1:7401"`)
	case len(c.Secret) == 0 && len(c.AcceptSecrets) > 0:
		return errors.New("AcceptSecrets needs a Secret")
	case c.Faults < 0 || c.Faults > protocol.MaxFaults:
		return fmt.Errorf("the number of Faults is %d, and must be from 1 to %d", c.Faults, protocol.MaxFaults)
	case c.Profile > WAN:
		return errors.New("the Profile must be LAN or WAN")
	case slices.Min(durations) < 0 || slices.Max(durations) > maxWait:
		return errors.New("VoteTimeout, TxExpiry, Retention and SweepInterval must be from 0 to ten years")
	case slices.ContainsFunc(durations, func(d time.Duration) bool { return d > 0 && d < time.Microsecond }):
		return errors.New("VoteTimeout, TxExpiry, Retention and SweepInterval need a unit, as in 5*time.Second")
	case min(l.Payload, l.Branches, l.InFlight, l.Backlog, l.BacklogBytes) < 0:
		return errors.New("no field of Limits may be negative")
	case l.Payload > protocol.MaxNodeBytes:
		return fmt.Errorf("the limit Limits.Payload is %d, and can be at most %d", l.Payload, protocol.MaxNodeBytes)
	case l.Branches > protocol.MaxBranches:
		return fmt.Errorf("the limit Limits.Branches is %d, and can be at most %d", l.Branches, protocol.MaxBranches)
	}
	c.Faults = cmp.Or(c.Faults, 1)
	c.VoteTimeout = cmp.Or(c.VoteTimeout, profiles[c.Profile].voteTimeout)
	c.TxExpiry = cmp.Or(c.TxExpiry, time.Minute)
	c.Retention = cmp.Or(c.Retention, 24*time.Hour)
	c.SweepInterval = cmp.Or(c.SweepInterval, 10*time.Second)
	*l = Limits{
		cmp.Or(l.Payload, 4<<20), cmp.Or(l.Branches, 256), cmp.Or(l.InFlight, 16384),
		cmp.Or(l.Backlog, 65536), cmp.Or(l.BacklogBytes, 256<<20),
	}
	if c.Logger == nil {
		c.Logger = hclog.Default()
	}
	return nil
}

// randomName starts with the host's name, which tells an operator where to look.
func randomName() string {
	host, err := os.Hostname()
	host = txn.Clip(host, 64)
	if err != nil || checkName("", host) != nil {
		host = "replica"
	}
	return fmt.Sprintf("%s-%012x", host, rand.Uint64()>>16)
}

func checkName(what, name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%s is empty", what)
	case len(name) > protocol.MaxName:
		return fmt.Errorf("%s is %d bytes long, over the limit of %d", what, len(name), protocol.MaxName)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("%s, %q, must be UTF-8 text without control characters", what, name)
	}
	return nil
}

var profiles = [...]struct{ voteTimeout, patience, retry time.Duration }{
	LAN: {5 * time.Second, 40 * time.Millisecond, 500 * time.Millisecond},
	WAN: {15 * time.Second, 500 * time.Millisecond, 2 * time.Second},
}

// linger is how long unforced records and floors wait for company.
const linger = 20 * time.Millisecond

func (c *Config) core(self protocol.Member) protocol.Config {
	p := profiles[c.Profile]
	var resources []protocol.Resource
	for _, name := range slices.Sorted(maps.Keys(c.Resources)) {
		resources = append(resources, describeResource(name, c.Resources[name]))
	}
	return protocol.Config{
		Self: self, Resources: resources, Seed: self.Boot,
		Faults: c.Faults, AllowBlocking: c.AllowBlocking, OneWrite: c.OneWrite, VoteTimeout: c.VoteTimeout,
		Patience: p.patience, Retry: p.retry, Linger: linger, Retention: c.Retention, SweepInterval: c.SweepInterval,
		MaxBacklog: c.Limits.Backlog, MaxBacklogBytes: c.Limits.BacklogBytes,
	}
}

func secrets(secret []byte, accept [][]byte) [][]byte {
	if len(secret) == 0 {
		return nil
	}
	return append([][]byte{secret}, accept...)
}
