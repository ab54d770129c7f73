package protocol

import (
	"encoding/binary"

	"github.com/nbac/nbac/qc"
)

// This file encodes the values that messages and records share. Random
// identities take eight bytes, other numbers are varints, and strings and
// lists follow their length.

func appendInt(b []byte, v int) []byte       { return binary.AppendUvarint(b, uint64(v)) }
func appendRandom(b []byte, v uint64) []byte { return binary.BigEndian.AppendUint64(b, v) }
func appendBytes(b, v []byte) []byte         { return append(appendInt(b, len(v)), v...) }
func appendString(b []byte, s string) []byte { return append(appendInt(b, len(s)), s...) }
func appendID(b []byte, id ID) []byte        { return binary.AppendUvarint(appendRandom(b, id.Boot), id.Seq) }

func appendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

func appendMember(b []byte, m Member) []byte {
	b = appendRandom(appendRandom(appendString(b, m.Name), m.Log), m.Boot)
	return binary.AppendUvarint(b, uint64(m.Starts))
}

func appendDescriptor(b []byte, d *Descriptor) []byte { return appendBytes(b, d.bytes()) }

func (d *Descriptor) bytes() []byte {
	if d == nil {
		return nil
	}
	return d.encoded
}

func appendVerdict(b []byte, v Verdict) []byte {
	b = append(b, byte(v.Outcome), byte(v.Cause))
	if v.Cause == 0 {
		return b
	}
	r := v.Reason()
	return appendString(appendString(appendString(b, r.Node), r.Resource), r.Detail)
}

func appendAcceptance(b []byte, a qc.Acceptance[Outcome]) []byte {
	b = appendBool(b, a.Valid)
	if !a.Valid {
		return b
	}
	b = binary.AppendUvarint(b, uint64(a.Ballot))
	return appendInt(append(b, byte(a.Choice.Failure.Cause)), a.Choice.Failure.Process)
}

func appendPayloads(b []byte, payloads [][]byte) []byte {
	b = appendInt(b, len(payloads))
	for _, p := range payloads {
		b = appendBytes(b, p)
	}
	return b
}

func appendRuns(b []byte, s Runs) []byte {
	b = appendInt(b, len(s))
	var last uint64
	for _, r := range s {
		b = binary.AppendUvarint(binary.AppendUvarint(b, r.First-last), r.Last-r.First)
		last = r.Last
	}
	return b
}

func appendEvictions(b []byte, list []Eviction) []byte {
	b = appendInt(b, len(list))
	for _, e := range list {
		b = appendBool(appendString(appendRandom(b, e.Log), e.Name), e.Released)
	}
	return b
}

func appendEndings(b []byte, list []Ending) []byte {
	b = appendInt(b, len(list))
	for _, e := range list {
		b = appendRuns(append(b, byte(e.Outcome), byte(e.Cause)), e.Runs)
	}
	return b
}
