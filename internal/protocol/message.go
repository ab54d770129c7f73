package protocol

import "github.com/nbac/nbac/qc"

// Kind is a kind of Message.
type Kind uint8

// The numbers are part of the wire format. Each comment names the fields that
// the kind uses. Kinds up to Decided, Enlist and Enlisted can be a node's first
// news of a transaction, so they carry its descriptor.
const (
	Prepare      Kind = iota + 1 // The origin gives a participant its Payloads, and Trace.
	Vote                         // A participant gives the deciders its Verdict.
	Consensus                    // QC is a message of quittable consensus.
	Ask                          // The sender is undecided, and wants what it may have missed.
	Want                         // A participant tells the origin that its Prepare never came.
	Decided                      // Verdict is the decision. It asks for Done and, unless Patient, for Applied.
	Applied                      // The sender's resources have the outcome of Tx, or else of Runs.
	Done                         // So has its disk.
	Finished                     // Every participant is done. Verdict is there if it is still retained.
	Floor                        // The sending boot has finished Runs, with Endings, from Since to Until in its journal.
	Query                        // Request asks what the receiver knows of Tx.
	Answer                       // Request gets Verdict, and any Desc, Marks and QC.Acceptance, or else Others to ask.
	Evictions                    // Evicted is all that the sender knows of, and Count is their number.
	EvictionsAck                 // The first Count of those are on the sender's disk.

	// Version 2 adds these.
	Enlist            // The origin gives a witness, which may not be needed, the descriptor alone.
	Behind            // The receiver's floor has reached the sender only as far as Until.
	Enlisted          // A decider tells a stateless member that the descriptor is on its disk.
	Adopt             // The receiver is to apply Verdict to the branches that the log Lost has in the resource Name.
	Adopted           // Lost has none left in Name.
	Handoff           // Records are a draining member's outcomes, and Chunk numbers them.
	HandoffAck        // That Chunk is on the sender's disk.
	Seek              // Request asks which logs of Name are lost.
	Found             // Request gets them in Evicted.
	RosterQuery       // The sender asks which durable members are down, or have left.
	RosterAnswer      // Records has one for each.
	UnknownDescriptor // The receiver's batch referred to a descriptor that never came.

	// Version 3 adds these.
	Reserve   // The sending boot binds the one run in Runs to the deciders of the stub Desc.
	Reserved  // The reservation that starts at Tx is on the sender's disk.
	Unclaimed // A branch of Tx is prepared, and no member that was asked knows of it.
	lastKind  = Unclaimed
)

var kindNames = [...]string{
	"?", "Prepare", "Vote", "Consensus", "Ask", "Want", "Decided", "Applied", "Done", "Finished", "Floor", "Query", "Answer", "Evictions", "EvictionsAck",
	"Enlist", "Behind", "Enlisted", "Adopt", "Adopted", "Handoff", "HandoffAck", "Seek", "Found", "RosterQuery", "RosterAnswer", "UnknownDescriptor",
	"Reserve", "Reserved", "Unclaimed",
}

func (k Kind) String() string { return kindNames[k] }

func (k Kind) carriesDescriptor() bool {
	switch k {
	case Enlist, Enlisted, Reserve:
		return true
	}
	return k <= Decided
}

// rare reports whether messages of a kind have a Rare. The others make up nearly all traffic.
func (k Kind) rare() bool {
	switch k {
	case Floor, Behind, Query, Answer, Seek, Found, Evictions, EvictionsAck, Adopt, Adopted, Handoff, HandoffAck, RosterAnswer:
		return true
	}
	return false
}

// Limits on what one Prepare or vote record holds.
const (
	MaxNodeBytes = 48 << 20 // the payloads for one participant
	MaxTrace     = 4 << 10
)

// Message passes between nodes. It may arrive twice, late or never.
type Message struct {
	Kind Kind
	// Patient says that no caller waits for the outcome to be applied.
	Patient bool
	Tx      ID
	Desc    *Descriptor
	Verdict Verdict
	// QC leaves out whom it is from and to, since the link says so.
	QC qc.Message[Outcome]
	// Payloads are those of the receiver's branches, in order.
	Payloads [][]byte
	Trace    []byte
	// Runs are counters of the boot Tx.Boot.
	Runs Runs
	// Rare is there only in the kinds that have one of its fields.
	*Rare
}

// Rare is the rest of a Message. It stands apart to keep the common ones small.
type Rare struct {
	// Request joins an answer to its question.
	Request uint64
	// Marks are by member of Desc.
	Marks []Mark
	// Others are members that may know what the sender does not.
	Others []Member

	// Since and Until are positions in the journal of an origin's floor. Until
	// is 0 in a Floor of the old form, which is always whole and has no Endings.
	Since, Until uint64
	Endings      []Ending

	Evicted []Eviction
	// Count is a length of the table of evictions.
	Count uint64

	// Lost is the log of a stateless member whose branches are adopted.
	Lost uint64
	// Name is that of a resource, or of a member that is sought.
	Name string

	// Chunk numbers a part of a handoff. It is 0 for a forced outcome, which is no part of one.
	Chunk   uint64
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

// isFloorUpdate reports whether a Floor is of the form that says where in the journal it stands.
func (m *Message) isFloorUpdate() bool { return m.Until > 0 }
