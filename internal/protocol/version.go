package protocol

import "github.com/nbac/nbac/internal/protocol/roster"

// This file says which version of the formats each thing needs. What each
// version of another member can do is in roster/version.go.

// LogVersion is the version of the records that a node writes.
const LogVersion = 2

var formatRecord = Record{Kind: FormatRecord, Tx: ID{Seq: LogVersion}}

// Version returns the first version of the wire that can carry m.
func (m *Message) Version() uint8 {
	version := uint8(1)
	if m.code() > EvictionsAck {
		version = 2
	}
	if m.Desc != nil {
		version = max(version, uint8(m.Desc.needs()))
	}
	return version
}

// needs returns what a member has to be capable of to read d.
func (d *Descriptor) needs() roster.Capability {
	if d.stateless {
		return roster.StatelessMembers
	}
	return roster.Basics
}
