package gossip

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/codec"
)

const (
	maxDeathNotice = 1000 // bytes, after which no more names are added
	farewellPings  = 3    // members that are handed a closing node's last profile

	deathPause = 10 * time.Millisecond // before a death notice, for each member, on a LAN
)

// outbox is what this node has yet to tell the rest.
type outbox struct {
	mimic    bool // The metadata is to be that of version 1.
	stale    bool // memberlist has yet to take the profile.
	announce bool // Every member is to be sent the profile.
	// dead holds the boots for the next death notice.
	dead map[liveness.Boot]bool
}

func (n *Node) profile() profile {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.self
}

// post changes what there is to tell, and does not wait for the telling.
func (n *Node) post(change func(*outbox)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.outbox)
	signal(n.posted)
}

// SetCard replaces Config.Card.
func (n *Node) SetCard(card string) {
	n.post(func(o *outbox) {
		n.self.Card = card
		n.self.serial++
		o.stale = true
		o.announce = true
	})
}

// Retire has the other members hold this node dead from now on.
func (n *Node) Retire() {
	n.post(func(o *outbox) {
		n.self.closed = true
		n.self.serial++
		o.stale = true
		o.announce = true
	})
}

// Mimic leaves the card out of memberlist's metadata, so that nodes of version
// 1 see this one. The rest then learn the card from notices alone.
func (n *Node) Mimic(on bool) {
	n.post(func(o *outbox) {
		o.mimic = on
		o.stale = true
	})
}

// TellDeath has every member told that a boot seems to be dead. Each then asks for itself.
func (n *Node) TellDeath(b liveness.Boot) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.outbox.dead) < maxMembers {
		n.outbox.dead[b] = true
	}
	signal(n.deaths)
}

// keepTelling sends each member at most one profile in half a probe interval.
func (n *Node) keepTelling() {
	for n.await(n.posted) {
		n.control.Lock()
		if n.ctx.Err() == nil {
			n.tellProfile()
		}
		n.control.Unlock()
		n.sleep(n.scale * probeInterval / 2)
	}
}

// keepTellingDeaths pauses at random before each notice, since many see one death
// and whoever is first speaks for all. The more members, the longer the pause.
func (n *Node) keepTellingDeaths() {
	for n.await(n.deaths) {
		n.mu.Lock()
		span := n.scale * (probeInterval/2 + time.Duration(len(n.directory.members))*deathPause)
		n.mu.Unlock()
		pause := rand.N(span)
		n.sleep(pause)
		n.tellDeaths()
		n.sleep(span - pause)
	}
}

func (n *Node) await(c <-chan struct{}) (open bool) {
	select {
	case <-c:
	case <-n.ctx.Done():
	}
	return n.ctx.Err() == nil
}

func (n *Node) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-n.ctx.Done():
	}
}

// tellProfile needs Node.control.
func (n *Node) tellProfile() (told []profile) {
	n.mu.Lock()
	self := n.self
	stale := n.outbox.stale
	if n.outbox.announce && self.Card != "" {
		told = n.directory.audience()
	}
	n.outbox.stale = false
	n.outbox.announce = false
	n.mu.Unlock()
	if stale {
		_ = n.list.Load().UpdateNode(time.Nanosecond) // it fails only to say that the news is not out yet
	}
	notice := profileNotice(self, 0)
	for _, p := range told {
		n.send(p, notice)
	}
	return told
}

// sayFarewell needs Node.control. A few pings leave the news with members that
// will gossip it to any whose notice was lost.
func (n *Node) sayFarewell() {
	n.Retire()
	told := n.tellProfile()
	var pings sync.WaitGroup
	for _, p := range told[:min(len(told), farewellPings)] {
		pings.Go(func() { n.ping(p) })
	}
	pings.Wait()
}

func (n *Node) tellDeaths() {
	notice := []byte{noticeDeaths}
	var audience []profile
	n.mu.Lock()
	for b := range n.outbox.dead {
		if len(notice) > maxDeathNotice {
			signal(n.deaths)
			break
		}
		delete(n.outbox.dead, b)
		if m, ok := n.directory.untoldDeath(b); ok {
			notice = appendBoot(notice, m)
		}
	}
	if len(notice) > 1 {
		audience = n.directory.audience()
	}
	n.mu.Unlock()
	for _, p := range audience {
		n.send(p, notice)
	}
}

func (n *Node) send(to profile, notice []byte) {
	// The transport reports no error.
	_ = n.list.Load().SendToAddress(memberlist.Address{Addr: to.at.String(), Name: gossipName(to.Member)}, notice)
}

// NotifyMsg takes a notice.
func (d delegate) NotifyMsg(notice []byte) {
	n := d.n
	self := n.profile()
	if len(notice) == 0 || self.Card == "" {
		return
	}
	body := notice[1:]
	switch notice[0] {
	case noticeProfile:
		p, asked, ok := parseProfileNotice(body)
		if !ok || p.Card == "" || n.foreign(p) {
			return
		}
		switch asked {
		case self.Boot:
			n.send(p, profileNotice(self, 0))
		case 0:
			n.answers.Add(1)
		}
		n.note(func(d *directory, now time.Duration) { d.report(p, liveness.Spoke, now) })
	case noticeDeaths:
		n.note(func(d *directory, now time.Duration) {
			_ = codec.Each(body, readBoot, func(m Member) { d.hearOfDeath(m, now) }) // What decodes is of use.
		})
	case noticeAlert:
		n.note(func(d *directory, now time.Duration) { d.hearAlert(now) })
	}
}
