package gossip

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/greet"
)

// profile is what one boot says of itself.
type profile struct {
	Member
	at     netip.AddrPort // where its datagrams go
	serial uint32         // rises with each change
	closed bool           // it has shut down
}

// gossipName makes each boot a node of its own in memberlist's eyes. So every
// restart is an event, and a new address is never a conflict.
func gossipName(m Member) string { return fmt.Sprintf("%s#%016x", m.Name, m.Boot) }

func parseGossipName(s string) (name string, boot uint64, ok bool) {
	i := strings.LastIndexByte(s, '#')
	if i < 1 || i > greet.MaxName {
		return "", 0, false
	}
	boot, err := strconv.ParseUint(s[i+1:], 16, 64)
	return s[:i], boot, err == nil
}

// Without a card, a member's metadata is its advertised address, which unlike
// memberlist's may be a host name. With one it is: flags, the serial, the
// address after its length, the card, and a colon. Version 1 takes that for an
// address with no port, and so overlooks the member.
const (
	metaHeader = 1 + 4 + 1
	metaEnd    = ':'

	flagEphemeral = 1
	flagClosed    = 2
)

// MaxCard is the longest card, in bytes.
const MaxCard = memberlist.MetaMaxSize - metaHeader - 1

func (p profile) meta() []byte {
	if p.Card == "" {
		return []byte(p.Addr)
	}
	var flags byte
	if p.Ephemeral {
		flags |= flagEphemeral
	}
	if p.closed {
		flags |= flagClosed
	}
	if len(p.Addr)+len(p.Card) > MaxCard {
		p.Addr = "" // its IP address will do
	}
	b := codec.AppendString(binary.BigEndian.AppendUint32([]byte{flags}, p.serial), p.Addr)
	return append(append(b, p.Card...), metaEnd)
}

func parseProfile(name string, at netip.AddrPort, meta []byte) (p profile, ok bool) {
	p.Name, p.Boot, ok = parseGossipName(name)
	if !ok {
		return profile{}, false
	}
	p.at = at
	p.Addr = string(meta)
	end := len(meta) - 1
	if end >= metaHeader && meta[end] == metaEnd {
		d := codec.Decoder{Rest: meta[:end]}
		flags := d.Byte()
		p.Ephemeral = flags&flagEphemeral != 0
		p.closed = flags&flagClosed != 0
		p.serial = d.Uint32()
		p.Addr = cmp.Or(d.Text(), at.String())
		p.Card = string(d.Rest)
		if d.Bad {
			return profile{}, false
		}
	}
	return p, greet.CheckAddr(p.Addr) == nil
}

// Members with cards also send each other notices, in single datagrams, for
// what cannot wait for gossip. Each starts with its kind.
const (
	// The boot that is asked to answer in kind, or 0, then the sender's profile.
	noticeProfile = 1 + iota
	// Boots, each after its name, that the sender has found dead.
	noticeDeaths
	// Nothing: work at the sender is stuck. Builds of version 2 ignore it.
	noticeAlert
)

func profileNotice(p profile, asked uint64) []byte {
	b := binary.BigEndian.AppendUint64([]byte{noticeProfile}, asked)
	return append(codec.AppendString(appendBoot(b, p.Member), p.at.String()), p.meta()...)
}

func parseProfileNotice(body []byte) (p profile, asked uint64, ok bool) {
	d := codec.Decoder{Rest: body}
	asked = d.Uint64()
	m := readBoot(&d)
	at, err := netip.ParseAddrPort(d.Text())
	p, ok = parseProfile(gossipName(m), at, d.Rest)
	return p, asked, ok && !d.Bad && err == nil
}

func appendBoot(b []byte, m Member) []byte {
	return binary.BigEndian.AppendUint64(codec.AppendString(b, m.Name), m.Boot)
}

func readBoot(d *codec.Decoder) Member { return Member{Name: d.Text(), Boot: d.Uint64()} }
