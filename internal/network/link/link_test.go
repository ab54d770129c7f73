package link

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/relay"
)

func TestVersion1Conversation(t *testing.T) {
	t.Parallel()
	g := golden(t)
	heard := make(chan string, 1)
	b := newHost(t, self("b", 20), func(from Identity, batch []byte) error {
		heard <- fmt.Sprint(from, " ", string(batch))
		return nil
	})
	a := dialScript(t, b, g["greeting"], g["hello"], g["welcome"], g["heartbeat"], g["call"], g["answer"], g["data"])
	want := slices.Concat([]byte("\xb2NBAC\x01\x03\x00\x01b"), hello{Identity: b.cfg.Self, addr: b.cfg.Addr}.frame(), g["welcome"])
	got := make([]byte, len(want))
	if _, err := io.ReadFull(a, got); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("b answered %x, %v; want %x", got, err, want)
	}
	if got := <-heard; got != "{a 1 2 3} onetwo" {
		t.Errorf("b heard %s", got)
	}
	if got := b.Peers()[0]; got.Synced != 7 || got.Leaving {
		t.Errorf("after the heartbeat, a is %+v", got)
	}
	if !b.gossip.mimic.Load() {
		t.Error("gossip was not told to suit version 1")
	}
	a.say(heartbeat{counter: 8, leaving: true}.frame(nil), g["goodbye"])
	a.awaitHangUp()
	eventually(t, "a has left", func() bool { return b.Peers()[0].Left && b.Peers()[0].Wire == 1 })
}

func TestVersion2Conversation(t *testing.T) {
	t.Parallel()
	g, b := pinned(t, "version2.txt"), newHost(t, self("b", 20), nil)
	a := dialScript(t, b, g["greeting"], g["hello"], golden(t)["welcome"], g["heartbeat"], g["left"])
	a.awaitHangUp()
	want := Peer{
		Identity: Identity{"a", 1, 2, 3}, Addr: "a-somewhere", Synced: 7,
		Suspected: true, Leaving: true, Left: true, Wire: 2, Stateless: true, Offers: "abc",
	}
	eventually(t, "a has left", func() bool { return slices.Equal(b.Peers(), []Peer{want}) })
}

func TestVersion3Conversation(t *testing.T) {
	t.Parallel()
	g, cfg := pinned(t, "version3.txt"), self("b", 20)
	cfg.Cluster = "shop"
	b := newHost(t, cfg, nil)
	a := dialScript(t, b, g["greeting"], g["cluster"], g["hello"], golden(t)["welcome"], g["offers"], g["dialled"], pinned(t, "version2.txt")["left"])
	said, _ := io.ReadAll(a)
	if !bytes.HasPrefix(said, append([]byte("\xb2NBAC\x01\x03\x00\x01b"), g["cluster"]...)) {
		t.Errorf("b said %q", said)
	}
	want := Peer{
		Identity: Identity{"a", 1, 2, 3}, Addr: "a-somewhere", Synced: 5,
		Suspected: true, Leaving: true, Left: true, Wire: 3, Build: Build{"v1.2.3", 3, 2}, Stateless: true, Offers: "abcd",
	}
	eventually(t, "a has left", func() bool { return slices.Equal(b.Peers(), []Peer{want}) })
}

// Version 1 repeats a call until each neighbor is known to have it.
func TestVersion1CallIsAcknowledgedAndAnswered(t *testing.T) {
	t.Parallel()
	b := newHost(t, self("b", 20), nil)
	a := linkScript(t, b)
	a.say(golden(t)["call"])
	receipt := frameOf(kindCall, relay.AppendCall(nil, relay.Call{Sender: "a", Seq: 8, Hops: 9, To: []string{"b"}, Got: []string{"a", "c", "b"}}))
	reply := frameOf(kindAnswer, relay.AppendAnswer(nil, relay.Answer{Count: 1, Path: []relay.Process{{Name: "b", Boot: 20}}}))
	for heard, buf := []byte{}, make([]byte, 512); !bytes.Contains(heard, receipt) || !bytes.Contains(heard, reply); {
		size, err := a.Read(buf)
		heard = append(heard, buf[:size]...)
		if err != nil {
			t.Fatalf("b said %x, and then %v", heard, err)
		}
	}
}

func TestStatelessNodeNeverSaysHelloToVersion1(t *testing.T) {
	t.Parallel()
	cfg, g := self("b", 20), golden(t)
	cfg.Stateless = true
	b := newHost(t, cfg, nil)
	old, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = old.Close() }()
	b.tell(Rumor{Name: "a", Addr: old.Addr().String(), Boot: liveness.Boot{Name: "a", Bare: true}}, liveness.Vouched)
	dialled, err := old.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = dialled.Close() }()
	script{dialled, t}.say(g["greeting"])
	for _, conn := range []net.Conn{dialled, dialScript(t, b, g["greeting"])} {
		if said, _ := io.ReadAll(conn); string(said) != "\xb2NBAC\x01\x03\x00\x01b" {
			t.Errorf("b said %q, want a greeting that version 1 accepts and no more", said)
		}
	}
	eventually(t, "a is outdated", func() bool { return b.Outdated("a") })
	b.awaitTicks(t, failingTicks)
	if len(b.Peers()) > 0 || b.Stats().Dials != 1 {
		t.Errorf("b has the peers %+v after %d dials", b.Peers(), b.Stats().Dials)
	}
}

func TestBadFrameDropsOnlyItsLink(t *testing.T) {
	t.Parallel()
	header := func(k kind, size uint32) []byte { return binary.BigEndian.AppendUint32([]byte{byte(k)}, size) }
	for name, c := range map[string]struct {
		frame []byte
		cause error
	}{
		"oversized data":         {header(kindData, MaxMessage+1), codec.ErrMalformed},
		"an oversized heartbeat": {header(kindHeartbeat, 1<<31), codec.ErrMalformed},
		"an oversized call":      {header(kindCall, maxSearch+1), codec.ErrMalformed},
		"an unknown kind":        {header(99, 0), codec.ErrMalformed},
		"a second hello":         {golden(t)["hello"], codec.ErrMalformed},
		"a short heartbeat":      {frameOf(kindHeartbeat, []byte{1}), codec.ErrMalformed},
		"an answer from nobody":  {frameOf(kindAnswer, relay.AppendAnswer(nil, relay.Answer{Count: 1})), codec.ErrMalformed},
		"a rejected message":     {frameOf(kindData, []byte("bad")), errRejected},
		"silence within a frame": {append(header(kindData, 100), "the start"...), errSilent},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && errors.Is(c.cause, errSilent) {
				t.Skip("it takes seconds")
			}
			t.Parallel()
			b := newHost(t, self("b", 20), func(_ Identity, batch []byte) error {
				if string(batch) == "bad" {
					return errors.New("undecodable")
				}
				return nil
			})
			cfg := self("other", 30)
			cfg.Seeds = []string{b.cfg.Addr}
			newHost(t, cfg, nil)
			eventually(t, "the other link", func() bool { return b.trusts("other") })
			a := linkScript(t, b)
			b.Node.mu.RLock()
			link := b.Node.view.holder("a").conn
			b.Node.mu.RUnlock()
			a.say(golden(t)["data"], c.frame)
			a.awaitHangUp()
			<-link.done
			eventually(t, "suspicion", func() bool { return !b.trusts("a") })
			if !errors.Is(link.cause, c.cause) || !b.trusts("other") {
				t.Errorf("dropped for %v, want %v; the view is %+v", link.cause, c.cause, b.Peers())
			}
		})
	}
}

func TestBadHandshakeIsDropped(t *testing.T) {
	t.Parallel()
	g := golden(t)
	_, b := pair(t, nil, nil)
	stranger := bytes.Replace(g["greeting"], []byte("a"), []byte("x"), 1)
	for name, say := range map[string][][]byte{
		"an oversized hello":        {stranger, {byte(kindHello), 0xff, 0xff, 0xff, 0xff}},
		"a hello in another name":   {stranger, g["hello"]},
		"data before a hello":       {stranger, g["data"]},
		"a relay for a stranger":    {stranger, routeFrame([]string{"a"})},
		"a relay to an unknown one": {g["greeting"], routeFrame([]string{"127.0.0.1:1"})},
		"too long a route":          {g["greeting"], routeFrame(slices.Repeat([]string{"a"}, relay.MaxRoute))},
		"a relay within a relay":    {g["greeting"], routeFrame(nil), g["greeting"], routeFrame([]string{"a"})},
	} {
		client, server := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, client) }()
		go func() { _, _ = client.Write(slices.Concat(say...)) }()
		if _, err := b.handshake(&watchedConn{Conn: server}, name, b.opener.accept); !errors.Is(err, codec.ErrMalformed) && !errors.Is(err, errNoRoute) {
			t.Errorf("%s: %v", name, err)
		}
		_ = server.Close()
	}
}

// canned is a peer that has said all that it will, and hears nothing.
type canned struct {
	net.Conn
	said io.Reader
}

func (c canned) Read(b []byte) (int, error) { return c.said.Read(b) }
func (canned) Write(b []byte) (int, error)  { return len(b), nil }

// FuzzHandshake gives a running node all that a connection says. The node must
// be done with it at its end, and without the secret nobody may join.
func FuzzHandshake(f *testing.F) {
	g := golden(f)
	linked := slices.Concat(g["greeting"], g["hello"], g["welcome"], g["heartbeat"], g["call"], g["answer"], g["data"])
	f.Add(linked, false)
	f.Add(linked, true)
	f.Add(slices.Concat(g["greeting"], routeFrame(nil), linked), false)
	f.Add(slices.Concat(g["greeting"], g["route"]), false)
	f.Add(slices.Concat(g["greeting"], g["hello"], g["refusal"]), false)
	f.Add([]byte("\xb2NBAC\x01\x01\x01\x01a\x16\x03\x01\x00\x04\x01\x00\x00\x00"), true)
	f.Fuzz(func(t *testing.T, said []byte, withSecret bool) {
		cfg := self("b", 20)
		cfg.Addr, cfg.Gossip = "127.0.0.1:1", newOverheard()
		if withSecret {
			cfg.Secrets = [][]byte{[]byte("a secret that the fuzzer lacks")}
		}
		n, err := New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		// It is not started, so it never dials an address from the input. It has
		// no clock either, so its waits are skipped by letting the ticks race.
		n.handler = &host{view: map[string]Peer{}}
		var clock sync.WaitGroup
		clock.Go(func() {
			for !n.closed() {
				n.clock.count.Add(1)
				runtime.Gosched()
			}
		})
		unused, _ := net.Pipe()
		n.Accept(canned{unused, bytes.NewReader(said)})
		n.running.Wait()
		n.Close()
		clock.Wait()
		if peers := n.Peers(); len(n.conns) > 0 || withSecret && len(peers) > 0 {
			t.Errorf("%d connections remain, and the peers %+v", len(n.conns), peers)
		}
	})
}

func TestStuckReceiverIsNotSuspectedAndItsQueueIsBounded(t *testing.T) {
	t.Parallel()
	stuck := make(chan struct{})
	release := sync.OnceFunc(func() { close(stuck) })
	defer release()
	a, b := pair(t, nil, func(Identity, []byte) error { <-stuck; return nil })
	msg := make([]byte, 1<<20)
	taken := 0
	for ; a.Stats().Dropped == 0; taken++ {
		a.Send(20, msg)
		if taken > 2*queueSize/len(msg) {
			t.Fatalf("%d MiB were taken", taken)
		}
	}
	a.awaitTicks(t, 2*silenceTicks)
	release()
	eventually(t, "all that was taken", func() bool { return b.received.Load() == int64(taken-1)<<20 })
}

func TestBacklogsAreBounded(t *testing.T) {
	t.Parallel()
	n, err := New(Config{Self: Identity{Name: "a"}, Addr: "127.0.0.1:1", Gossip: newOverheard()})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	for log := range uint64(maxPeers + 1) {
		n.Send(log+1, []byte("x"))
	}
	large := make([]byte, MaxMessage+1)
	n.Send(1, large)
	n.Send(2, large[1:])
	n.Send(3, large[1:])
	if got := n.Stats().Dropped; got != 3 {
		t.Errorf("%d dropped, want one for each bound: peers, a message's size, and all bytes", got)
	}
	n.tick(waking{n.clock.count.Add(backlogTicks), 1, false})
	if got := n.Stats().Dropped; got != maxPeers+4 || len(n.connector.backlogs.byLog)+n.connector.backlogs.size != 0 {
		t.Errorf("%d dropped once all had expired", got)
	}
}

func benchmarkBoth(b *testing.B, run func(b *testing.B, secrets [][]byte)) {
	b.Run("plain", func(b *testing.B) { run(b, nil) })
	b.Run("tls", func(b *testing.B) { run(b, [][]byte{[]byte("the secret of the benchmark")}) })
}

// BenchmarkRoundTrip sends one message at a time, so each is a batch.
func BenchmarkRoundTrip(b *testing.B) {
	benchmarkBoth(b, func(b *testing.B, secrets [][]byte) {
		back := make(chan struct{}, 1)
		var echo atomic.Pointer[host]
		far := Config{Self: Identity{"b", 20, 20, 1}, Secrets: secrets}
		echo.Store(newHost(b, far, func(from Identity, batch []byte) error {
			echo.Load().Send(from.Log, batch)
			return nil
		}))
		near := Config{Self: Identity{"a", 10, 10, 1}, Secrets: secrets, Seeds: []string{echo.Load().cfg.Addr}}
		a := newHost(b, near, func(Identity, []byte) error { back <- struct{}{}; return nil })
		<-a.Settled()
		msg := make([]byte, 100)
		b.ReportAllocs()
		for b.Loop() {
			a.Send(20, msg)
			<-back
		}
	})
}

// BenchmarkStream keeps up to 4,096 messages in flight.
func BenchmarkStream(b *testing.B) {
	benchmarkBoth(b, func(b *testing.B, secrets [][]byte) {
		from, to := pair(b, secrets, nil)
		msg := make([]byte, 100)
		b.SetBytes(int64(len(msg)))
		b.ReportAllocs()
		for sent := int64(0); b.Loop(); sent += int64(len(msg)) {
			for sent-to.received.Load() > 4096*int64(len(msg)) {
				runtime.Gosched()
			}
			from.Send(20, msg)
		}
	})
}

func TestSilentPeerIsSuspectedAndTrustedAgainOnTheSameConnection(t *testing.T) {
	t.Parallel()
	b := newHost(t, self("b", 20), nil)
	a := linkScript(t, b)
	a.say(golden(t)["data"])
	eventually(t, "suspicion", func() bool { return !b.trusts("a") })
	b.Send(1, []byte("x"))
	if b.Stats().Dropped != 1 {
		t.Error("a message for a suspect was taken")
	}
	a.say(golden(t)["heartbeat"])
	eventually(t, "trust", func() bool { return b.trusts("a") })
}
