package protocol

import (
	"encoding/binary"

	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// Kind is a kind of Message.
type Kind uint8

// The numbers are part of the wire format. Kinds up to Decided can be a
// node's first news of a transaction, so they carry its descriptor.
const (
	Prepare   Kind = iota + 1 // origin to participant: Payloads and Trace
	Vote                      // participant to deciders: Verdict
	Consensus                 // a message of quittable consensus: QC
	Ask                       // "I am undecided: repeat what I may have missed"
	Want                      // participant to origin: "your Prepare never came"
	Decided                   // Verdict; it also asks for Done
	Applied                   // participant to origin: the resources have the outcome
	Done                      // so has the participant's disk
	Finished                  // every participant is done; Verdict, if still retained
	Floor                     // what the sending boot has finished: Runs
	Query                     // "what do you know?": Token
	Answer                    // Token, Verdict, and any Desc, Marks and QC.Acceptance, or else Others to ask
	Evictions                 // all that the sender knows: Evicted, with Token for their number
	Noted                     // the first Token of those Evictions are on the sender's disk

	// Version 2 adds these.
	rise      // the encoding of a Floor with Endings, and the places in its boot's journal that it runs Since and to (Token)
	Behind    // "your floor has reached me only up to Token"
	Enlisted  // decider to stateless participant: the descriptor is on its disk
	Adopt     // "finish the branches that the lost log Token has in the resource Name": Verdict
	Adopted   // "it has none left there": Token, Name
	Bequest   // a draining member's outcomes: Token, Records
	Inherited // Token: they are on the sender's disk
	Seek      // "which logs of Name are lost?": Token
	Found     // Token, Evicted
	Who       // "which durable members are down, or have left?"
	Missing   // Records, one for each
	lastKind  = Missing
)

var kindNames = [...]string{
	"?", "Prepare", "Vote", "Consensus", "Ask", "Want", "Decided", "Applied", "Done", "Finished", "Floor", "Query", "Answer", "Evictions", "Noted",
	"Floor", "Behind", "Enlisted", "Adopt", "Adopted", "Bequest", "Inherited", "Seek", "Found", "Who", "Missing",
}

func (k Kind) String() string { return kindNames[k] }

func (k Kind) carriesDescriptor() bool { return k <= Decided }

// Limits on what one Prepare or vote record holds.
const (
	MaxNodeBytes = 48 << 20 // the payloads for one participant
	MaxTrace     = 4 << 10
)

// Message passes between nodes. It may arrive twice, late or never.
type Message struct {
	Kind     Kind
	Tx       ID
	Desc     *Descriptor
	Verdict  Verdict
	QC       qc.Message[Outcome] // the link says whom it is from and to
	Payloads [][]byte            // of the receiver's branches, in order
	Trace    []byte
	Runs     Runs
	Token    uint64
	Marks    []Mark
	Evicted  []Eviction
	Others   []Member
	Since    uint64
	Endings  []Ending
	Name     string
	Records  []Record
}

// Ending is the outcome, and the cause, that some of a boot's transactions share.
type Ending struct {
	Outcome Outcome
	Cause   Cause
	Runs    Runs
}

// maxEndings bounds the transactions in a list of them.
const maxEndings = 1 << 20

// Version returns the first version of the wire that can carry m.
func (m *Message) Version() uint8 {
	if m.Kind > Noted || m.Kind == Floor && m.Token > 0 || m.Desc != nil && m.Desc.stateless {
		return 2
	}
	return 1
}

// AppendTo appends m's encoding, which marks its own end.
func (m *Message) AppendTo(b []byte) []byte { return m.appendTo(b, m.Desc) }

func (m *Message) appendTo(b []byte, d *Descriptor) []byte {
	kind := m.Kind
	if kind == Floor && m.Version() > 1 {
		kind = rise
	}
	b = appendID(append(b, byte(kind)), m.Tx)
	if kind.carriesDescriptor() {
		b = appendDescriptor(b, d)
	}
	switch kind {
	case Prepare:
		b = appendBytes(appendPayloads(b, m.Payloads), m.Trace)
	case Vote, Decided, Finished:
		b = appendVerdict(b, m.Verdict)
	case Consensus:
		b = binary.AppendUvarint(append(b, byte(m.QC.Kind)), uint64(m.QC.Ballot))
		b = appendAcceptance(b, m.QC.Acceptance)
	case Floor:
		b = appendRuns(b, m.Runs)
	case Query, Noted, Behind, Inherited:
		b = binary.AppendUvarint(b, m.Token)
	case Answer:
		b = appendVerdict(binary.AppendUvarint(b, m.Token), m.Verdict)
		b = appendInt(appendDescriptor(b, d), len(m.Marks))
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
	case Bequest, Missing:
		b = appendRecords(binary.AppendUvarint(b, m.Token), m.Records)
	}
	return b
}

// Message decodes the first message of b into m, and returns the rest of b.
func (d *Decoder) Message(b []byte, m *Message) ([]byte, error) {
	r := reader{b: b}
	*m = Message{Kind: Kind(r.int(int(lastKind), "kind of message")), Tx: r.id()}
	r.require(m.Kind != 0, "a message of no kind")
	if m.Kind.carriesDescriptor() {
		m.Desc = r.descriptor(d)
		r.require(m.Desc != nil, "a message without its descriptor")
	}
	switch m.Kind {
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
	case Floor:
		m.Runs = r.runs()
	case Query, Noted, Behind, Inherited:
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
		m.Kind = Floor
		r.require(m.Token > 0, "a floor that runs to no place")
	case Adopt:
		m.Token, m.Name, m.Verdict = r.random(), r.string(MaxName, "resource name"), r.decision()
	case Adopted, Seek:
		m.Token, m.Name = r.random(), r.string(MaxName, "name")
	case Bequest:
		m.Token, m.Records = r.uint("token"), r.records(PageRecord, AdoptedPageRecord, KeptRecord)
	case Missing:
		m.Token, m.Records = r.uint("token"), r.records(PeerRecord, LeftRecord, DrainedRecord)
	}
	return r.b, r.err
}
