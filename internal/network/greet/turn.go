package greet

import (
	"net"
	"sync"
)

// turnTaker makes a handshake compute in turn with the rest, and wait for the
// network out of turn. Hundreds that come at once would otherwise stand in the
// scheduler's queue ahead of every heartbeat, and get a busy node suspected.
type turnTaker struct {
	net.Conn
	turn *sync.Mutex // held outside Read and Write; nil once the handshake is over
}

func (t *turnTaker) Read(b []byte) (int, error) {
	if t.turn != nil {
		t.turn.Unlock()
		defer t.turn.Lock()
	}
	return t.Conn.Read(b)
}

func (t *turnTaker) Write(b []byte) (int, error) {
	if t.turn != nil {
		t.turn.Unlock()
		defer t.turn.Lock()
	}
	return t.Conn.Write(b)
}

// run calls handshake, which alone may use t until it returns.
func (t *turnTaker) run(turn *sync.Mutex, handshake func() error) error {
	turn.Lock()
	defer turn.Unlock()
	t.turn = turn
	defer func() { t.turn = nil }()
	return handshake()
}
