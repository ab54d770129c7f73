package greet

import (
	"errors"
	"net"
	"sync"
	"testing"
)

func TestHandshakeHasTheTurnExceptWhileItWaits(t *testing.T) {
	var turn sync.Mutex
	client, server := net.Pipe()
	stalled, entered, ended := &turnTaker{Conn: server}, make(chan bool), make(chan error)
	go func() {
		ended <- stalled.run(&turn, func() error {
			close(entered)
			_, err := stalled.Read(make([]byte, 1))
			if turn.TryLock() {
				return errors.New("it went on out of turn")
			}
			return err
		})
	}()
	<-entered
	other := &turnTaker{Conn: client}
	err := other.run(&turn, func() error {
		_, err := other.Write([]byte{1})
		return err
	})
	err = errors.Join(err, <-ended)
	if err != nil || !turn.TryLock() {
		t.Errorf("%v, or the turn was kept", err)
	}
}
