package protocol

import "github.com/nbac/nbac/qc"

// Kind is a kind of Message.
type Kind uint8

// The numbers are part of the wire format. Kinds up to Decided, Enlist and
// Enlisted can be a node's first news of a transaction, so they carry its descriptor.
const (
	Prepare      Kind = iota + 1 // origin to participant: Payloads and Trace
	Vote                         // participant to deciders: Verdict
	Consensus                    // a message of quittable consensus: QC
	Ask                          // "I am undecided: repeat what I may have missed"
	Want                         // participant to origin: "your Prepare never came"
	Decided                      // Verdict; it also asks for Done and, unless Token is 1, for Applied
	Applied                      // participant to origin: the resources have the outcome, of Tx or else of Runs
	Done                         // so has the participant's disk
	Finished                     // every participant is done; Verdict, if still retained
	Floor                        // the sending boot has finished Runs, with Endings, between the places Since and Token in its journal
	Query                        // "what do you know?": Token
	Answer                       // Token, Verdict, and any Desc, Marks and QC.Acceptance, or else Others to ask
	Evictions                    // all that the sender knows: Evicted, with Token for their number
	EvictionsAck                 // the first Token of those Evictions are on the sender's disk

	// Version 2 adds these.
	Enlist            // origin to witness, which may not be needed: the descriptor alone
	Behind            // "your floor has reached me only up to Token"
	Enlisted          // decider to stateless participant: the descriptor is on its disk
	Adopt             // "finish the branches that the lost log Token has in the resource Name": Verdict
	Adopted           // "it has none left there": Token, Name
	Handoff           // a draining member's outcomes: Token, Records
	HandoffAck        // Token: they are on the sender's disk
	Seek              // "which logs of Name are lost?": Token
	Found             // Token, Evicted
	RosterQuery       // "which durable members are down, or have left?"
	RosterAnswer      // Records, one for each
	UnknownDescriptor // "your batch refers to a descriptor that never came"
	lastKind          = UnknownDescriptor
)

var kindNames = [...]string{
	"?", "Prepare", "Vote", "Consensus", "Ask", "Want", "Decided", "Applied", "Done", "Finished", "Floor", "Query", "Answer", "Evictions", "EvictionsAck",
	"Enlist", "Behind", "Enlisted", "Adopt", "Adopted", "Handoff", "HandoffAck", "Seek", "Found", "RosterQuery", "RosterAnswer", "UnknownDescriptor",
}

func (k Kind) String() string { return kindNames[k] }

func (k Kind) carriesDescriptor() bool { return k <= Decided || k == Enlist || k == Enlisted }

func (k Kind) rare() bool {
	const kinds = 1<<Floor | 1<<Answer | 1<<Evictions | 1<<Adopt | 1<<Adopted | 1<<Handoff | 1<<Seek | 1<<Found | 1<<RosterAnswer
	return uint64(kinds)>>k&1 != 0
}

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
	*Rare    // only in the kinds that have one of its fields
}

// Rare is the rest of a Message. It stands apart to keep the common ones small.
type Rare struct {
	Marks   []Mark
	Evicted []Eviction
	Others  []Member
	Since   uint64
	Endings []Ending
	Name    string
	Records []Record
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
	if m.code() > EvictionsAck || m.Desc != nil && m.Desc.stateless {
		return 2
	}
	return 1
}
