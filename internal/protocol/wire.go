package protocol

import (
	"encoding/binary"

	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// Version 2 has a second form of four messages, each under a code of its own.
const (
	rise Kind = iota + 64
	told
	appliedRuns
	doneRuns
)

var secondForms = [...]Kind{Floor, Decided, Applied, Done}

// code returns the first byte of m's encoding.
func (m *Message) code() Kind {
	switch {
	case m.Kind == Floor && m.Token > 0:
		return rise
	case m.Kind == Decided && m.Token > 0:
		return told
	case m.Kind == Applied && m.Runs != nil:
		return appliedRuns
	case m.Kind == Done && m.Runs != nil:
		return doneRuns
	}
	return m.Kind
}

// AppendTo appends m's encoding, which marks its own end.
func (m *Message) AppendTo(b []byte) []byte { return m.appendTo(b, m.Desc.bytes()) }

// appendTo is given the descriptor's encoding, or what stands for it in a batch.
func (m *Message) appendTo(b, desc []byte) []byte {
	kind := m.code()
	b = appendID(append(b, byte(kind)), m.Tx)
	if m.Kind.carriesDescriptor() {
		b = appendBytes(b, desc)
	}
	switch kind {
	case Prepare:
		b = appendBytes(appendPayloads(b, m.Payloads), m.Trace)
	case Vote, Decided, Finished, told:
		b = appendVerdict(b, m.Verdict)
	case Consensus:
		b = binary.AppendUvarint(append(b, byte(m.QC.Kind)), uint64(m.QC.Ballot))
		b = appendAcceptance(b, m.QC.Acceptance)
	case Floor, appliedRuns, doneRuns:
		b = appendRuns(b, m.Runs)
	case Query, EvictionsAck, Behind, HandoffAck:
		b = binary.AppendUvarint(b, m.Token)
	case Answer:
		b = appendVerdict(binary.AppendUvarint(b, m.Token), m.Verdict)
		b = appendInt(appendBytes(b, desc), len(m.Marks))
		for _, mark := range m.Marks {
			b = append(b, byte(mark))
		}
		b = appendInt(appendAcceptance(b, m.QC.Acceptance), len(m.Others))
		for _, other := range m.Others {
			b = appendMember(b, other)
		}
	case Evictions, Found:
		b = appendEvictions(binary.AppendUvarint(b, m.Token), m.Evicted)
	case rise:
		b = binary.AppendUvarint(binary.AppendUvarint(b, m.Since), m.Token)
		b = appendEndings(appendRuns(b, m.Runs), m.Endings)
	case Adopt:
		b = appendVerdict(appendString(appendRandom(b, m.Token), m.Name), m.Verdict)
	case Adopted, Seek:
		b = appendString(appendRandom(b, m.Token), m.Name)
	case Handoff, RosterAnswer:
		b = appendRecords(binary.AppendUvarint(b, m.Token), m.Records)
	}
	return b
}

// Message decodes the first message of b into m, and returns the rest of b.
func (d *Decoder) Message(b []byte, m *Message) ([]byte, error) {
	r := reader{b: b}
	code := Kind(r.int(int(doneRuns), "kind of message"))
	if *m = (Message{Kind: code, Tx: r.id()}); code >= rise {
		m.Kind = secondForms[code-rise]
	}
	r.require(m.Kind != 0 && m.Kind <= lastKind, "a message of no kind")
	if m.Kind.carriesDescriptor() {
		m.Desc = r.descriptor(d)
		r.require(m.Desc != nil || d.missedDefinition, "a message without its descriptor")
	}
	if m.Kind.rare() {
		m.Rare = new(Rare)
	}
	switch code {
	case told:
		m.Verdict, m.Token = r.decision(), 1
	case Prepare:
		m.Payloads, m.Trace = r.payloads(), r.bytes(MaxTrace, "trace length")
	case Vote, Decided:
		m.Verdict = r.decision()
	case Finished:
		m.Verdict = r.verdict()
	case Consensus:
		m.QC.Kind = qc.Kind(r.int(int(qc.Reject), "kind of consensus message"))
		m.QC.Ballot, m.QC.Acceptance = qc.Ballot(r.uint("ballot")), r.acceptance()
		r.require(m.QC.Kind != qc.Accept || m.QC.Acceptance.Valid, "a ballot without a choice")
	case Floor, appliedRuns, doneRuns:
		m.Runs = r.runs()
		r.require(code == Floor || m.Runs != nil, "a report of nothing")
	case Query, EvictionsAck, Behind, HandoffAck:
		m.Token = r.uint("token")
	case Answer:
		m.Token, m.Verdict, m.Desc = r.uint("token"), r.verdict(), r.descriptor(d)
		for _, mark := range r.view(maxMembers, "number of marks") {
			m.Marks = append(m.Marks, Mark(mark))
		}
		r.require(m.Desc == nil || len(m.Marks) == len(m.Desc.Members), "marks that do not fit their descriptor")
		m.QC.Acceptance = r.acceptance()
		for range r.count(roster.Max, "number of members") {
			m.Others = append(m.Others, r.member())
		}
	case Evictions, Found:
		m.Token, m.Evicted = r.uint("token"), r.evictions()
	case rise:
		m.Since, m.Token, m.Runs, m.Endings = r.uint("place"), r.uint("place"), r.runs(), r.endings()
		r.require(m.Token > 0, "a floor that runs to no place")
	case Adopt:
		m.Token, m.Name, m.Verdict = r.random(), r.string(MaxName, "resource name"), r.decision()
	case Adopted, Seek:
		m.Token, m.Name = r.random(), r.string(MaxName, "name")
	case Handoff:
		m.Token, m.Records = r.uint("token"), r.records(PageRecord, AdoptedPageRecord, KeptRecord)
	case RosterAnswer:
		m.Token, m.Records = r.uint("token"), r.records(PeerRecord, LeftRecord, DrainedRecord)
	}
	return r.b, r.err
}
