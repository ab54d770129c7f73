package greet

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net"
	"testing"
)

func TestVersion1Bytes(t *testing.T) {
	g, err := New(Config{Service: Gossip, Name: "a", Secrets: [][]byte{[]byte("0123456789abcdef")}})
	if err != nil {
		t.Fatal(err)
	}
	if got := string(g.own.encode()); got != "\xb1NBAC\x01\x03\x01\x01a" {
		t.Errorf("the greeting is %q", got)
	}
	// Nodes with one secret must derive the same keys in every version.
	for purpose, want := range map[string]string{
		"tls":    "dd68b9b64eccbbfb83d5d28211f45d960059d3f2d1713fb9103e29a2c0d235fe",
		"gossip": "89879a47d2b6f44a4cc917902e5e2e5cdc80b297781755cc9493d2a9c3e30ae2",
	} {
		keys, err := Keys([][]byte{[]byte("0123456789abcdef")}, purpose)
		if err != nil || hex.EncodeToString(keys[0]) != want {
			t.Errorf("the key for %s is %x, %v", purpose, keys, err)
		}
	}
}

// greetBoth greets between this build and one that speaks other versions.
func greetBoth(t *testing.T, oldest, newest Version) (dialler, acceptor error) {
	var ends [2]*Greeter
	for i := range ends {
		var err error
		ends[i], err = New(Config{Service: Link, Name: "n"})
		if err != nil {
			t.Fatal(err)
		}
	}
	ends[1].own.oldest, ends[1].own.newest = oldest, newest
	client, server := net.Pipe()
	accepted := make(chan error)
	go func() {
		_, err := ends[1].Greet(server, false)
		accepted <- err
	}()
	_, dialler = ends[0].Greet(client, true)
	return dialler, <-accepted
}

func TestVersionsMustOverlap(t *testing.T) {
	if a, b := greetBoth(t, Newest, Newest+1); a != nil || b != nil {
		t.Errorf("with a version in common: %v; %v", a, b)
	}
	if a, b := greetBoth(t, Newest+1, Newest+2); !errors.Is(a, ErrVersion) || !errors.Is(b, ErrVersion) {
		t.Errorf("with none: %v; %v", a, b)
	}
}

func FuzzGreeting(f *testing.F) {
	f.Add([]byte("\xb2NBAC\x01\x01\x01\x01a"))
	f.Add([]byte("GET / HTTP/1.1\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		r := bytes.NewReader(input)
		if g, err := readGreeting(r, Link); err == nil && !bytes.Equal(g.encode(), input[:len(input)-r.Len()]) {
			t.Errorf("%q is read as %+v, with %d bytes left", input, g, r.Len())
		}
	})
}
