package gossip

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	maxObituary = 1000 // bytes, after which no more names are added
	heirs       = 3    // members that are handed a closing node's last profile

	mournerPause = 10 * time.Millisecond // for each member, on a LAN
)

// outbox is what this node has yet to tell the rest.
type outbox struct {
	mimic     bool // the metadata is to be that of version 1
	stale     bool // memberlist has yet to take the profile
	announce  bool // every member is to be sent it
	introduce bool // those that may not know of this node are
	mourned   map[string]bool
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
		n.self.Card, n.self.serial = card, n.self.serial+1
		o.stale, o.announce = true, true
	})
}

// Retire has the other members hold this node dead from now on.
func (n *Node) Retire() {
	n.post(func(o *outbox) {
		n.self.closed, n.self.serial = true, n.self.serial+1
		o.stale, o.announce = true, true
	})
}

// Mimic leaves the card out of memberlist's metadata, so that nodes of version
// 1 see this one. The rest then learn the card from notices alone.
func (n *Node) Mimic(on bool) {
	n.post(func(o *outbox) { o.mimic, o.stale = on, true })
}

// Mourn says that a member's port has refused a connection. Every member is
// told, and asks for itself.
func (n *Node) Mourn(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.outbox.mourned) < maxMembers {
		n.outbox.mourned[name] = true
	}
	signal(n.bereaved)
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

// keepMourning pauses at random before each obituary, since many see one death
// and whoever is first speaks for all. The more members, the longer the pause.
func (n *Node) keepMourning() {
	for n.await(n.bereaved) {
		n.mu.Lock()
		span := n.scale * (probeInterval/2 + time.Duration(len(n.view.members))*mournerPause)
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
	self, stale := n.self, n.outbox.stale
	if (n.outbox.announce || n.outbox.introduce) && self.Card != "" {
		told = n.view.audience(!n.outbox.announce)
	}
	n.outbox.stale, n.outbox.announce, n.outbox.introduce = false, false, false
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
	for _, p := range told[:min(len(told), heirs)] {
		pings.Go(func() { n.ping(p) })
	}
	pings.Wait()
}

func (n *Node) tellDeaths() {
	notice := []byte{noticeObituary}
	var audience []profile
	n.note(func(v *view) {
		for name := range n.outbox.mourned {
			if len(notice) > maxObituary {
				signal(n.bereaved)
				break
			}
			delete(n.outbox.mourned, name)
			if b := v.find(v.members[name]); b != nil && b.Alive && b.asks == 0 {
				notice = appendBoot(notice, b.Member)
			}
		}
		if len(notice) > 1 {
			audience = v.audience(false)
		}
	})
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
	n, self := d.n, d.n.profile()
	if len(notice) == 0 || self.Card == "" {
		return
	}
	switch body := notice[1:]; notice[0] {
	case noticeProfile:
		p, asked, ok := parseProfileNotice(body)
		if !ok || p.Card == "" {
			return
		}
		if asked == self.Boot {
			n.send(p, profileNotice(self, 0))
		}
		n.note(func(v *view) { v.hear(p, time.Now()) })
	case noticeObituary:
		n.note(func(v *view) {
			for m, rest, ok := cutBoot(body); ok; m, rest, ok = cutBoot(rest) {
				v.doubt(m)
			}
		})
	}
}
