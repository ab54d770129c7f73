package link

import "encoding/binary"

// Gossip is how a Node reaches the members that it has no link with. No method
// may block, or call the Node.
type Gossip interface {
	// SetCard replaces what the others are given as Rumor.Card.
	SetCard(card string)
	// Mimic says whether some peer speaks version 1, and so cannot read cards.
	Mimic(on bool)
	// Mourn says that the named member's port has refused a connection.
	Mourn(name string)
	// Retire says that this node will make no more links.
	Retire()
	// Datagrams counts those that have come.
	Datagrams() uint64
}

// Rumor is what gossip holds of a member.
type Rumor struct {
	Name, Addr string
	Card       string // empty from a node of version 1
	Alive      bool
}

// card is a hello that travels by gossip, so that a member is known without a
// link. Gossip itself has the name and the address.
type card struct {
	hello
	left      bool
	certified bool // it uses certificates of its own, which only a handshake can check
}

func (c card) encode() string {
	b := binary.BigEndian.AppendUint64(nil, c.Log)
	b = binary.BigEndian.AppendUint64(b, c.Boot)
	b = binary.BigEndian.AppendUint32(b, c.Starts)
	b = binary.BigEndian.AppendUint64(b, c.openedAt)
	var flags byte
	for bit, set := range [...]bool{c.stateless, c.leaving, c.left, c.certified} {
		if set {
			flags |= 1 << bit
		}
	}
	b = binary.BigEndian.AppendUint16(append(b, flags), uint16(len(c.offers)))
	return string(b) + c.offers
}

// card has wire 1 and no log if the rumor bears none. What follows the offers
// is for later versions.
func (r Rumor) card() card {
	d := decoder{rest: []byte(r.Card)}
	c := card{hello: hello{Identity: Identity{r.Name, d.uint64(), d.uint64(), d.uint32()}, addr: r.Addr, openedAt: d.uint64(), wire: 2}}
	flags := d.byte()
	for bit, set := range [...]*bool{&c.stateless, &c.leaving, &c.left, &c.certified} {
		*set = flags&(1<<bit) != 0
	}
	c.offers, c.synced = string(d.take(d.count(MaxOffers))), c.openedAt
	if d.bad {
		return card{hello: hello{Identity: Identity{Name: r.Name}, addr: r.Addr, wire: 1}}
	}
	return c
}

// Card returns what gossip is to say of a node that has just started.
func (cfg Config) Card() string { return cfg.card().encode() }

func (cfg Config) card() card {
	return card{certified: cfg.TLS != nil, hello: hello{
		Identity: cfg.Self, addr: cfg.Addr, openedAt: cfg.OpenedAt, stateless: cfg.Stateless, offers: cfg.Offers,
	}}
}
