package protocol

import "github.com/nbac/nbac/internal/protocol/roster"

// This file says which version of the formats each thing needs. What each
// version of another member can do is in roster/version.go.

const (
	// LogVersion is the latest version of the records.
	LogVersion = 3
	// firstLogVersion is the version of a log until it needs a later one. So an
	// upgraded node can go back for as long as it has taken no reservation.
	firstLogVersion = 2
)

func formatRecord(version uint8) Record {
	return Record{Kind: FormatRecord, Tx: ID{Seq: uint64(version)}}
}

// version returns a version of the log that can hold r.
func (r *Record) version() uint8 {
	if r.Desc == nil {
		return firstLogVersion
	}
	return uint8(r.Desc.needs())
}

// Version returns the first version of the wire that can carry m.
func (m *Message) Version() uint8 {
	version := uint8(1)
	switch {
	case m.Kind > UnknownDescriptor:
		version = 3
	case m.code() > EvictionsAck:
		version = 2
	}
	if m.Desc != nil {
		version = max(version, uint8(m.Desc.needs()))
	}
	return version
}

// needs returns what a member has to be capable of to read d.
func (d *Descriptor) needs() roster.Capability {
	switch {
	case d.form != usualForm:
		return roster.Reservations
	case d.stateless:
		return roster.StatelessMembers
	}
	return roster.Basics
}

// readableBy reports whether d can go to a log that is none of its members.
func (d *Descriptor) readableBy(members *roster.Roster, log uint64) bool {
	if d.needs() <= roster.StatelessMembers {
		return !members.Lacks(log, d.needs())
	}
	// A stateless member that is off the roster may be of version 2.
	p, _ := members.ByLog(log)
	return p.Supports(d.needs())
}
