package sqltest

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"testing"
	"time"
)

// Proxy stands between a database and its clients, to hold back statements or
// to be an address that moves.
type Proxy struct {
	DSN string // leads to the database through the proxy

	t      testing.TB
	mu     sync.Mutex
	trap   *Trap // the one that is set
	target *Server
}

// Trap catches one statement. The server's side of that connection then stays
// open, whatever the client does, until Close.
type Trap struct {
	t              testing.TB
	text           []byte
	caught         chan struct{} // closed once the rest is set
	statement      []byte
	client, server net.Conn
}

// NewProxy starts a proxy on a loopback port.
func NewProxy(t testing.TB, d *Database) *Proxy {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{DSN: d.dsnAt(l.Addr().String()), t: t, target: d.Server}
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	t.Cleanup(func() {
		cancel()
		_ = l.Close()
		wg.Wait()
	})
	wg.Go(func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			p.mu.Lock()
			target := p.target
			p.mu.Unlock()
			server, err := net.Dial("tcp", target.Addr)
			if err != nil {
				_ = client.Close()
				continue
			}
			hangUp := func() {
				_ = client.Close()
				_ = server.Close()
			}
			context.AfterFunc(ctx, hangUp)
			wg.Go(func() {
				if !p.forward(client, server) {
					hangUp()
				}
			})
			wg.Go(func() {
				_, _ = io.Copy(client, server)
				_ = client.Close()
			})
		}
	})
	return p
}

// Lead takes new connections to another server. Open ones stay where they are,
// as they do when a host name moves.
func (p *Proxy) Lead(to *Server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = to
}

// forward reports whether it stopped at a trap. It counts on a short statement
// arriving in one read, as on loopback it does.
func (p *Proxy) forward(client, server net.Conn) (trapped bool) {
	buf := make([]byte, 32<<10)
	for {
		n, err := client.Read(buf)
		if err != nil {
			return false
		}
		trap := p.spring(buf[:n])
		if trap != nil {
			trap.statement = buf[:n]
			trap.client = client
			trap.server = server
			close(trap.caught)
			return true
		}
		if _, err := server.Write(buf[:n]); err != nil {
			return false
		}
	}
}

func (p *Proxy) spring(message []byte) *Trap {
	p.mu.Lock()
	defer p.mu.Unlock()
	trap := p.trap
	if trap == nil || !bytes.Contains(message, trap.text) {
		return nil
	}
	p.trap = nil
	return trap
}

// Trap catches the next statement that holds a text.
func (p *Proxy) Trap(text string) *Trap {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trap = &Trap{t: p.t, text: []byte(text), caught: make(chan struct{})}
	return p.trap
}

// Await waits for the statement, as the other methods do first.
func (t *Trap) Await() {
	t.t.Helper()
	select {
	case <-t.caught:
	case <-time.After(patience):
		t.t.Fatalf("no statement with %q came", t.text)
	}
}

// Sever closes the client's side, which leaves the connection half open.
func (t *Trap) Sever() {
	t.t.Helper()
	t.Await()
	_ = t.client.Close()
}

// Deliver passes the statement on. Nothing follows it.
func (t *Trap) Deliver() {
	t.t.Helper()
	t.Await()
	if _, err := t.server.Write(t.statement); err != nil {
		t.t.Fatal(err)
	}
}

// LoseAnswer passes the statement on, and closes the client's side when the server answers.
func (t *Trap) LoseAnswer() {
	t.t.Helper()
	t.Await()
	if err := t.client.SetWriteDeadline(time.Now()); err != nil {
		t.t.Fatal(err)
	}
	t.Deliver()
}

// Resume passes the statement on, and all that follows it.
func (t *Trap) Resume() {
	t.t.Helper()
	t.Deliver()
	go func() {
		_, _ = io.Copy(t.server, t.client) // until either side, or the proxy, closes
		_ = t.server.Close()
	}()
}

// Close closes both sides.
func (t *Trap) Close() {
	t.t.Helper()
	t.Sever()
	_ = t.server.Close()
}
