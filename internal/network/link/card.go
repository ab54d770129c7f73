package link

import (
	"encoding/binary"

	"github.com/nbac/nbac/internal/host/version"
	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/greet"
)

// Gossip is how a Node reaches the members that it has no link with, and the
// table that says who is alive. No method may block, or call the Node.
type Gossip interface {
	// Report takes evidence about a boot, and returns its standing.
	Report(liveness.Boot, liveness.Evidence) liveness.Standing
	// Standing returns what is thought of a boot.
	Standing(liveness.Boot) liveness.Standing
	// TellDeath tells the other members that a boot seems to be dead.
	TellDeath(liveness.Boot)
	// Check is called once in idleBeatTicks, and reports whether datagrams get through.
	Check() bool
	// SetCard replaces what the others are given as Rumor.Card.
	SetCard(card string)
	// Mimic says whether some peer speaks version 1, and so cannot read cards.
	Mimic(on bool)
	// Retire says that this node will make no more links.
	Retire()
}

// Rumor is what gossip holds of the boot with the best claim to a name. If it
// knows of none, only Name is set.
type Rumor struct {
	Name, Addr string
	Card       string // It is empty from a node of version 1.
	Boot       liveness.Boot
}

// card is a hello that travels by gossip, so that a member is known without a
// link. Gossip itself has the name and the address.
type card struct {
	hello
	left      bool   // It has finished draining.
	certified bool   // It uses certificates of its own, which only a handshake can check.
	cluster   string // It is sent from version 3 on.
}

// flags lists the bits of a card's flags, the lowest first. Version 2 knows four.
func (c *card) flags(described *bool) []*bool {
	return []*bool{&c.stateless, &c.leaving, &c.left, &c.certified, described}
}

func (c card) encode() string {
	b := binary.BigEndian.AppendUint64(nil, c.Log)
	b = binary.BigEndian.AppendUint64(b, c.Boot)
	b = binary.BigEndian.AppendUint32(b, c.Starts)
	b = binary.BigEndian.AppendUint64(b, c.openedAt)
	described := c.wire.DescribesBuild()
	var flags byte
	for bit, set := range c.flags(&described) {
		if *set {
			flags |= 1 << bit
		}
	}
	b = binary.BigEndian.AppendUint16(append(b, flags), uint16(len(c.offers)))
	b = append(b, c.offers...)
	if described {
		b = codec.AppendString(c.appendDescription(b), c.cluster)
	}
	return string(b)
}

// card has the oldest version and no log if the rumor bears none. What follows
// the known fields is for later versions.
func (r Rumor) card() card {
	d := codec.Decoder{Rest: []byte(r.Card)}
	c := card{hello: hello{Identity: Identity{r.Name, d.Uint64(), d.Uint64(), d.Uint32()}, addr: r.Addr, wire: greet.WithCards}}
	c.openedAt = d.Uint64()
	c.synced = c.openedAt
	flags := d.Byte()
	var described bool
	for bit, set := range c.flags(&described) {
		*set = flags&(1<<bit) != 0
	}
	c.offers = string(d.Take(d.Count(MaxOffers)))
	if described {
		c.readDescription(&d)
		c.cluster = d.Text()
		c.wire = min(greet.Version(c.build.Wire), greet.Newest)
	}
	if d.Bad {
		return card{hello: hello{Identity: Identity{Name: r.Name}, addr: r.Addr, wire: greet.Oldest}}
	}
	return c
}

// Card returns what gossip is to say of a node that has just started.
func (cfg Config) Card() string { return cfg.card().encode() }

// ReadCard returns the boot in a card, and whether that may be in this node's cluster.
func (cfg Config) ReadCard(text string) (boot uint64, ours bool) {
	c := Rumor{Card: text}.card()
	return c.Boot, greet.SameCluster(cfg.Cluster, c.cluster)
}

// maxBuildName keeps a card within what gossip can carry.
const maxBuildName = 64

func (cfg Config) card() card {
	name := version.Build()
	return card{certified: cfg.TLS != nil, cluster: cfg.Cluster, hello: hello{
		Identity: cfg.Self, addr: cfg.Addr, openedAt: cfg.OpenedAt, stateless: cfg.Stateless, offers: cfg.Offers,
		wire: greet.Newest, build: Build{Version: name[:min(len(name), maxBuildName)], Wire: version.Wire, Log: version.Log},
	}}
}
