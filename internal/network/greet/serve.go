package greet

import (
	"container/list"
	"context"
	"errors"
	"net"
	"sync"
	"time"
)

// MaxPending is the most connections that may be in their handshake at once.
const MaxPending = 256

// Serve accepts from l until ctx ends, closes l, and waits for the handshakes
// under way. It runs each on a goroutine of its own.
//
// A connection belongs to handshake, except that Serve closes it if handshake
// is still running when ctx ends, or when it is the oldest of too many. So
// connections that never speak cannot lock out one that does.
func Serve(ctx context.Context, l net.Listener, handshake func(net.Conn)) {
	var (
		running sync.WaitGroup
		mu      sync.Mutex
		pending list.List // of net.Conn, oldest first
	)
	trimTo := func(n int) {
		mu.Lock()
		defer mu.Unlock()
		for pending.Len() > n {
			_ = pending.Remove(pending.Front()).(net.Conn).Close()
		}
	}
	stop := context.AfterFunc(ctx, func() { _ = l.Close() })
	defer stop()
	for ctx.Err() == nil {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			break
		}
		if err != nil { // such as too many open files, which may pass
			time.Sleep(20 * time.Millisecond)
			continue
		}
		trimTo(MaxPending - 1)
		mu.Lock()
		entry := pending.PushBack(conn)
		mu.Unlock()
		running.Go(func() {
			handshake(conn)
			mu.Lock()
			defer mu.Unlock()
			pending.Remove(entry)
		})
	}
	_ = l.Close()
	trimTo(0)
	running.Wait()
}
