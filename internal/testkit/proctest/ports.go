package proctest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// Addr returns a loopback address that is free for TCP and UDP, and stays so
// while its process is down: the port is below those that the system hands
// out, and until the test ends the next one up is held, as a claim that other
// test binaries respect.
func Addr(t testing.TB) string {
	t.Helper()
	for range 100 {
		port := 10000 + 2*rand.IntN(5000)
		claim, err := net.Listen("tcp", loopback(port+1))
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = claim.Close() })
		addr := loopback(port)
		if free(addr) {
			return addr
		}
	}
	t.Fatal("proctest: no free port from 10000 to 20000")
	return ""
}

func loopback(port int) string { return fmt.Sprint("127.0.0.1:", port) }

func free(addr string) bool {
	tcp, err := net.Listen("tcp", addr)
	if err != nil || tcp.Close() != nil {
		return false
	}
	udp, err := net.ListenPacket("udp", addr)
	return err == nil && udp.Close() == nil
}
