package e2e

import (
	"context"
	"net"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// dialFrom makes a connection from inside a network namespace.
func dialFrom(ctx context.Context, space, addr string) (conn net.Conn, err error) {
	there, err := os.Open("/var/run/netns/" + space)
	if err != nil {
		return nil, err
	}
	defer func() { _ = there.Close() }()
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The thread is never unlocked, so it ends with this goroutine, and
		// nothing else runs in the namespace.
		runtime.LockOSThread()
		err = unix.Setns(int(there.Fd()), unix.CLONE_NEWNET)
		if err == nil {
			conn, err = new(net.Dialer).DialContext(ctx, "tcp4", addr)
		}
	}()
	<-done
	return conn, err
}
