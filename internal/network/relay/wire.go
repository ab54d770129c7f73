package relay

import (
	"encoding/binary"

	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/protocol/quiescent"
)

// Call asks the members that it names to answer.
type Call struct {
	Sender string
	Seq    uint64   // With Sender, it identifies the call.
	Hops   uint64   // It may be passed from helper to helper this many more times.
	To     []string // These are sought. A node of version 1 seeks many at once.
	Got    []string // These have had it.
}

// Answer is a heartbeat of the member that was sought, with the path that it has come by.
type Answer = quiescent.Beat[Process]

// Process is one boot, since a heartbeat counter does not outlive it.
type Process struct {
	Name string
	Boot uint64
}

// AppendCall encodes c. It may cut Got short, which only makes the receiver know less.
func AppendCall(b []byte, c Call) []byte {
	b = codec.AppendString(b, c.Sender)
	b = binary.BigEndian.AppendUint64(b, c.Seq)
	b = binary.BigEndian.AppendUint64(b, c.Hops)
	b = codec.AppendStrings(b, c.To)
	return codec.AppendStrings(b, c.Got[:min(len(c.Got), maxMembers)])
}

// ReadCall decodes what AppendCall wrote.
func ReadCall(d *codec.Decoder) Call {
	return Call{Sender: d.Text(), Seq: d.Uint64(), Hops: d.Uint64(), To: d.Texts(maxSought), Got: d.Texts(maxMembers)}
}

// AppendAnswer encodes a.
func AppendAnswer(b []byte, a Answer) []byte {
	b = binary.BigEndian.AppendUint64(b, a.Count)
	b = binary.BigEndian.AppendUint16(b, uint16(len(a.Path)))
	for _, p := range a.Path {
		b = binary.BigEndian.AppendUint64(codec.AppendString(b, p.Name), p.Boot)
	}
	return b
}

// ReadAnswer decodes what AppendAnswer wrote.
func ReadAnswer(d *codec.Decoder) Answer {
	a := Answer{Count: d.Uint64()}
	for range d.Count(MaxRoute) {
		a.Path = append(a.Path, Process{d.Text(), d.Uint64()})
	}
	d.Bad = d.Bad || len(a.Path) == 0
	return a
}
