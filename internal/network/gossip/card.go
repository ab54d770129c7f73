package gossip

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/hashicorp/memberlist"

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
	b := appendString(binary.BigEndian.AppendUint32([]byte{flags}, p.serial), p.Addr)
	return append(append(b, p.Card...), metaEnd)
}

func parseProfile(name string, at netip.AddrPort, meta []byte) (p profile, ok bool) {
	if p.Name, p.Boot, ok = parseGossipName(name); !ok {
		return profile{}, false
	}
	p.at, p.Addr = at, string(meta)
	if end := len(meta) - 1; end >= metaHeader && meta[end] == metaEnd {
		addr, card, ok := cutString(meta[metaHeader-1 : end])
		if !ok {
			return profile{}, false
		}
		p.Ephemeral, p.closed = meta[0]&flagEphemeral != 0, meta[0]&flagClosed != 0
		p.serial, p.Addr, p.Card = binary.BigEndian.Uint32(meta[1:]), cmp.Or(addr, at.String()), string(card)
	}
	return p, greet.CheckAddr(p.Addr) == nil
}

func appendString(b []byte, s string) []byte { return append(append(b, byte(len(s))), s...) }

func cutString(b []byte) (s string, rest []byte, ok bool) {
	if len(b) == 0 || len(b) <= int(b[0]) {
		return "", nil, false
	}
	end := 1 + int(b[0])
	return string(b[1:end]), b[end:], true
}

// Members with cards also send each other notices, in single datagrams, for
// what cannot wait for gossip. Each starts with its kind.
const (
	// The boot that is asked to answer in kind, or 0, then the sender's profile.
	noticeProfile = 1 + iota
	// Boots, each after its name, whose ports have refused a connection.
	noticeObituary
)

func profileNotice(p profile, asked uint64) []byte {
	b := binary.BigEndian.AppendUint64([]byte{noticeProfile}, asked)
	return append(appendString(appendBoot(b, p.Member), p.at.String()), p.meta()...)
}

func parseProfileNotice(body []byte) (p profile, asked uint64, ok bool) {
	if len(body) < 8 {
		return profile{}, 0, false
	}
	m, rest, named := cutBoot(body[8:])
	text, meta, _ := cutString(rest)
	at, err := netip.ParseAddrPort(text)
	p, ok = parseProfile(gossipName(m), at, meta)
	return p, binary.BigEndian.Uint64(body), ok && named && err == nil
}

func appendBoot(b []byte, m Member) []byte {
	return binary.BigEndian.AppendUint64(appendString(b, m.Name), m.Boot)
}

func cutBoot(b []byte) (m Member, rest []byte, ok bool) {
	if m.Name, b, ok = cutString(b); !ok || len(b) < 8 {
		return Member{}, nil, false
	}
	m.Boot = binary.BigEndian.Uint64(b)
	return m, b[8:], true
}
