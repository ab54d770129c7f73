package relay

import (
	"net"
	"sync"
	"time"
)

// Leg is one connection of a chain.
type Leg struct {
	Socket net.Conn
	Stream net.Conn    // It is Socket, or TLS on top of it.
	Cut    func() bool // While it holds, what is written is to vanish.
}

// Splice copies between two legs until either hangs up, and closes both. A
// relayed link beats even when idle, so a long silence means that its ends are gone.
//
// Those ends shake hands through the chain as they would directly, TLS included.
// So each authenticates the other, a restored or refused log is caught all the
// same, heartbeats run from end to end, a reset at one end reaches the other,
// and a slow reader holds back the writer rather than filling a relay's memory.
func Splice(a, b Leg, silence time.Duration) {
	var pumps sync.WaitGroup
	pumps.Go(func() { pump(a, b, silence) })
	pump(b, a, silence)
	pumps.Wait()
}

// pump copies one way.
func pump(from, to Leg, silence time.Duration) {
	defer func() {
		_ = from.Socket.Close()
		_ = to.Socket.Close()
	}()
	buf := make([]byte, 32<<10)
	var renewed time.Time
	cut := false
	for {
		now := time.Now()
		if now.Sub(renewed) > silence/10 {
			renewed = now
			_ = from.Socket.SetReadDeadline(now.Add(silence))
			_ = to.Socket.SetWriteDeadline(now.Add(silence))
		}
		size, err := from.Stream.Read(buf)
		// A stream with a hole in it is of no use, so a cut is for good.
		cut = cut || to.Cut()
		if !cut && size > 0 {
			if _, err := to.Stream.Write(buf[:size]); err != nil {
				return
			}
		}
		if err != nil {
			return
		}
	}
}
