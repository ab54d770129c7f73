package protocol

import (
	"encoding/binary"

	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// Version 2 has a second form of four messages, each under a code of its own.
const (
	floorUpdate Kind = iota + 64
	decidedPatient
	appliedRuns
	doneRuns
)

// secondForms has the kind of each of those codes.
var secondForms = [...]Kind{Floor, Decided, Applied, Done}

// code returns the first byte of m's encoding.
func (m *Message) code() Kind {
	switch {
	case m.Kind == Floor && m.isFloorUpdate():
		return floorUpdate
	case m.Kind == Decided && m.Patient:
		return decidedPatient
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
	code := m.code()
	b = append(b, byte(code))
	b = appendID(b, m.Tx)
	if m.Kind.carriesDescriptor() {
		b = appendBytes(b, desc)
	}
	switch code {
	case Prepare:
		b = appendPayloads(b, m.Payloads)
		b = appendBytes(b, m.Trace)
	case Vote, Decided, Finished, decidedPatient:
		b = appendVerdict(b, m.Verdict)
	case Consensus:
		b = append(b, byte(m.QC.Kind))
		b = binary.AppendUvarint(b, uint64(m.QC.Ballot))
		b = appendAcceptance(b, m.QC.Acceptance)
	case Floor, appliedRuns, doneRuns, Reserve:
		b = appendRuns(b, m.Runs)
	case floorUpdate:
		b = binary.AppendUvarint(b, m.Since)
		b = binary.AppendUvarint(b, m.Until)
		b = appendRuns(b, m.Runs)
		b = appendEndings(b, m.Endings)
	case Behind:
		b = binary.AppendUvarint(b, m.Until)
	case Query:
		b = binary.AppendUvarint(b, m.Request)
	case Answer:
		b = m.appendAnswer(b, desc)
	case Seek:
		b = appendRandom(b, m.Request)
		b = appendString(b, m.Name)
	case Found:
		b = binary.AppendUvarint(b, m.Request)
		b = appendEvictions(b, m.Evicted)
	case Evictions:
		b = binary.AppendUvarint(b, m.Count)
		b = appendEvictions(b, m.Evicted)
	case EvictionsAck:
		b = binary.AppendUvarint(b, m.Count)
	case Adopt:
		b = appendRandom(b, m.Lost)
		b = appendString(b, m.Name)
		b = appendVerdict(b, m.Verdict)
	case Adopted:
		b = appendRandom(b, m.Lost)
		b = appendString(b, m.Name)
	case Handoff:
		b = binary.AppendUvarint(b, m.Chunk)
		b = appendRecords(b, m.Records)
	case HandoffAck:
		b = binary.AppendUvarint(b, m.Chunk)
	case RosterAnswer:
		b = append(b, 0) // The format has a number here, which nothing uses.
		b = appendRecords(b, m.Records)
	}
	return b
}

func (m *Message) appendAnswer(b, desc []byte) []byte {
	b = binary.AppendUvarint(b, m.Request)
	b = appendVerdict(b, m.Verdict)
	b = appendBytes(b, desc)
	b = appendInt(b, len(m.Marks))
	for _, mark := range m.Marks {
		b = append(b, byte(mark))
	}
	b = appendAcceptance(b, m.QC.Acceptance)
	b = appendInt(b, len(m.Others))
	for _, other := range m.Others {
		b = appendMember(b, other)
	}
	return b
}

// Message decodes the first message of b into m, and returns the rest of b.
func (d *Decoder) Message(b []byte, m *Message) ([]byte, error) {
	r := reader{b: b}
	code := Kind(r.int(int(doneRuns), "kind of message"))
	*m = Message{Kind: code, Tx: r.id()}
	if code >= floorUpdate {
		m.Kind = secondForms[code-floorUpdate]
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
	case Prepare:
		m.Payloads = r.payloads()
		m.Trace = r.bytes(MaxTrace, "trace length")
	case Vote, Decided, decidedPatient:
		m.Verdict = r.decision()
		m.Patient = code == decidedPatient
	case Finished:
		m.Verdict = r.verdict()
	case Consensus:
		m.QC.Kind = qc.Kind(r.int(int(qc.Reject), "kind of consensus message"))
		m.QC.Ballot = qc.Ballot(r.uint("ballot"))
		m.QC.Acceptance = r.acceptance()
		r.require(m.QC.Kind != qc.Accept || m.QC.Acceptance.Valid, "a ballot without a choice")
	case Floor, appliedRuns, doneRuns:
		m.Runs = r.runs()
		r.require(code == Floor || m.Runs != nil, "a report of nothing")
	case Reserve:
		m.Runs = r.runs()
	case floorUpdate:
		m.Since = r.uint("position")
		m.Until = r.uint("position")
		m.Runs = r.runs()
		m.Endings = r.endings()
		r.require(m.Until > 0, "a floor that runs to no position")
	case Behind:
		m.Until = r.uint("position")
	case Query:
		m.Request = r.uint("request")
	case Answer:
		r.answer(d, m)
	case Seek:
		m.Request = r.random()
		m.Name = r.string(MaxName, "name")
	case Found:
		m.Request = r.uint("request")
		m.Evicted = r.evictions()
	case Evictions:
		m.Count = r.uint("count")
		m.Evicted = r.evictions()
	case EvictionsAck:
		m.Count = r.uint("count")
	case Adopt:
		m.Lost = r.random()
		m.Name = r.string(MaxName, "resource name")
		m.Verdict = r.decision()
	case Adopted:
		m.Lost = r.random()
		m.Name = r.string(MaxName, "resource name")
	case Handoff:
		m.Chunk = r.uint("chunk")
		m.Records = r.records(PageRecord, AdoptedPageRecord, KeptRecord)
	case HandoffAck:
		m.Chunk = r.uint("chunk")
	case RosterAnswer:
		r.uint("unused number")
		m.Records = r.records(PeerRecord, LeftRecord, DrainedRecord)
	}
	return r.b, r.err
}

func (r *reader) answer(d *Decoder, m *Message) {
	m.Request = r.uint("request")
	m.Verdict = r.verdict()
	m.Desc = r.descriptor(d)
	for _, mark := range r.view(maxMembers, "number of marks") {
		m.Marks = append(m.Marks, Mark(mark))
	}
	r.require(m.Desc == nil || len(m.Marks) == len(m.Desc.Members), "marks that do not fit their descriptor")
	m.QC.Acceptance = r.acceptance()
	for range r.count(roster.Max, "number of members") {
		m.Others = append(m.Others, r.member())
	}
}
