package protocol

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/txn"
	"github.com/nbac/nbac/qc"
)

// reader decodes untrusted bytes. Its first error sticks, and reads then
// return zeros, so that callers check once.
type reader struct {
	b   []byte
	err error
}

func (r *reader) require(ok bool, what string) {
	if !ok {
		r.fail(fmt.Errorf("malformed data: %s", what))
	}
}

// fail ends the reading, unless an earlier error has.
func (r *reader) fail(err error) {
	if r.err == nil {
		r.b = nil
		r.err = err
	}
}

func (r *reader) end() error {
	r.require(len(r.b) == 0, "bytes after the end")
	return r.err
}

func (r *reader) upTo(limit uint64, what string) uint64 {
	v, n := binary.Uvarint(r.b)
	if n <= 0 || v > limit {
		r.require(false, "bad or missing "+what)
		return 0
	}
	r.b = r.b[n:]
	return v
}

func (r *reader) uint(what string) uint64        { return r.upTo(math.MaxUint64, what) }
func (r *reader) int(limit int, what string) int { return int(r.upTo(uint64(limit), what)) }
func (r *reader) bool() bool                     { return r.upTo(1, "flag") == 1 }

// count reads a length that the bytes left can hold, so that no allocation
// is out of proportion to the input.
func (r *reader) count(limit int, what string) int {
	n := r.int(limit, what)
	if n > len(r.b) {
		r.require(false, "cut short after its "+what)
		return 0
	}
	return n
}

// view reads a byte string without copying it.
func (r *reader) view(limit int, what string) []byte {
	n := r.count(limit, what)
	v := r.b[:n]
	r.b = r.b[n:]
	return v
}

func (r *reader) string(limit int, what string) string { return string(r.view(limit, what)) }

func (r *reader) bytes(limit int, what string) []byte {
	v := r.view(limit, what)
	if len(v) == 0 {
		return nil
	}
	return slices.Clone(v)
}

func (r *reader) random() uint64 {
	r.require(len(r.b) >= 8, "cut short in an identity")
	if r.err != nil {
		return 0
	}
	v := binary.BigEndian.Uint64(r.b)
	r.b = r.b[8:]
	return v
}

func (r *reader) id() ID { return ID{Boot: r.random(), Seq: r.upTo(txn.MaxSeq, "counter")} }

func (r *reader) member() Member {
	return Member{Name: r.string(MaxName, "node name"), Log: r.random(), Boot: r.random(), Starts: uint32(r.upTo(math.MaxUint32, "start count"))}
}

func (r *reader) verdict() Verdict {
	v := Verdict{Outcome: Outcome(r.int(int(Aborted), "outcome")), Cause: Cause(r.int(int(txn.LastCause), "cause"))}
	if v.Cause != 0 {
		outcome := v.Outcome
		v = Abort(v.Cause, r.string(MaxName, "node name"), r.string(MaxName, "resource name"), r.string(txn.MaxDetail, "reason"))
		v.Outcome = outcome
	}
	r.require(v.Outcome != Aborted || v.Cause != 0, "an abort without a cause")
	return v
}

func (r *reader) decision() Verdict {
	v := r.verdict()
	r.require(v.Outcome.Final(), "a vote or decision that is neither for nor against")
	return v
}

func (r *reader) acceptance() (a qc.Acceptance[Outcome]) {
	a.Valid = r.bool()
	if !a.Valid {
		return a
	}
	a.Ballot = qc.Ballot(r.uint("ballot"))
	a.Choice.Failure.Cause = failsignal.Cause(r.int(int(failsignal.Deadline), "failure"))
	a.Choice.Failure.Process = r.int(maxMembers, "member")
	if !a.Choice.Quit() {
		a.Choice.Value = Committed // the only value that is ever proposed
	}
	return a
}

func (r *reader) payloads() [][]byte {
	n := r.count(MaxBranches, "number of payloads")
	if n == 0 {
		return nil
	}
	list := make([][]byte, n)
	for i := range list {
		list[i] = r.bytes(MaxNodeBytes, "payload length")
	}
	return list
}

func (r *reader) runs() (s Runs) {
	var last uint64
	for i := range r.count(math.MaxInt32, "number of runs") {
		gap := r.upTo(txn.MaxSeq, "run")
		first := last + gap
		last = first + r.upTo(txn.MaxSeq, "run")
		r.require(last <= txn.MaxSeq && (i == 0 || gap > 1), "runs out of order")
		if r.err != nil {
			return nil
		}
		s = append(s, txn.Run{First: first, Last: last})
	}
	return s
}

func (r *reader) evictions() (list []Eviction) {
	for n := r.count(maxEvictions, "number of evictions"); n > 0 && r.err == nil; n-- {
		list = append(list, Eviction{r.random(), r.string(MaxName, "node name"), r.bool()})
	}
	return list
}

func (r *reader) endings() (list []Ending) {
	var total uint64
	for n := r.count(2*int(txn.LastCause), "number of endings"); n > 0 && r.err == nil; n-- {
		e := Ending{Outcome(r.int(int(Aborted), "outcome")), Cause(r.int(int(txn.LastCause), "cause")), r.runs()}
		total += e.Runs.Count()
		r.require(e.Outcome == Committed || e.Outcome == Aborted && e.Cause != 0, "an ending that is no decision")
		r.require(total <= maxEndings, "too many endings")
		list = append(list, e)
	}
	return list
}

// Decoder decodes messages and records. What it returns shares no memory
// with its input. The zero Decoder is ready, and serves one goroutine at a time.
type Decoder struct {
	descriptors descriptors
	// last is the descriptor that a ditto stands for.
	last *Descriptor
	// message is kept for its memory.
	message Message
	// cache is that of the batch in hand, or nil.
	cache *DescriptorCache
	// missedDefinition says that the batch has referred to a descriptor that never came.
	missedDefinition bool
}
