package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/archive"
)

var dumpCommand = command{
	name: "log dump", args: "DIR", summary: "print a stopped node's log, without payloads",
	help: `Prints each record of the log in a data directory, the oldest first: votes,
ballots, decisions, members and evictions. Of a payload it shows only the size.
With --json, each record is a line.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		t.jsonFlag(flags)
		return func(_ context.Context, args []string) error { return t.dump(args[0]) }
	},
}

// entry is a record as it is shown.
type entry struct {
	Record  int    `json:"record"`
	Kind    string `json:"kind"`
	Tx      string `json:"tx,omitempty"`
	Outcome string `json:"outcome,omitempty"` // only of a decision, and never of a vote
	Detail  string `json:"detail"`
}

// dump prints as it reads, in columns of fixed width, since a log can be large.
func (t *tool) dump(dir string) error {
	const columns = "%-7v %-10s %-24s %s\n"
	var (
		out     = bufio.NewWriter(t.stdout)
		decoder protocol.Decoder
		number  int
	)
	_, err := readLog(dir, func(b []byte) error {
		number++
		record, err := decoder.Record(b)
		if err != nil {
			return fmt.Errorf("record %d is not one that this version of nbac writes: %w", number, err)
		}
		e := describe(&record)
		e.Record = number
		if t.json {
			return json.NewEncoder(out).Encode(e)
		}
		if number == 1 {
			fmt.Fprintf(out, columns, "RECORD", "KIND", "TRANSACTION", "DETAIL")
		}
		_, err = fmt.Fprintf(out, columns, e.Record, e.Kind, e.Tx, plain(e.Detail))
		return err
	})
	return errors.Join(err, out.Flush())
}

func describe(r *protocol.Record) entry {
	e := entry{Kind: r.Kind.String()}
	if r.Tx.Seq != 0 && !slices.Contains([]protocol.RecordKind{protocol.PageRecord, protocol.AdoptedPageRecord, protocol.FormatRecord}, r.Kind) {
		e.Tx = r.Tx.String()
	}
	var parts []string
	switch r.Kind {
	case protocol.VoteRecord:
		parts = append(parts, describeVote(r))
	case protocol.StateRecord:
		parts = append(parts, describeBallot(r))
	case protocol.DecisionRecord, protocol.OutcomeRecord, protocol.KeptRecord, protocol.AdoptedRecord:
		e.Outcome = commit.Outcome(r.Verdict.Outcome).String()
		parts = append(parts, e.Outcome+describeCause(r.Verdict))
		switch {
		case r.Peer == nil || r.Peer.Log == 0:
		case r.Peer.Log == archive.ForGood:
			parts = append(parts, "for good, since only its ID was known")
		default:
			parts = append(parts, "for log "+logName(r.Peer.Log))
		}
	case protocol.AppliedRecord:
		parts = append(parts, "at every local branch")
	case protocol.FloorRecord:
		parts = append(parts, fmt.Sprintf("boot %016x has finished %s", r.Tx.Boot, describeRuns(r.Runs)))
	case protocol.EndingsRecord:
		for _, x := range r.Endings {
			parts = append(parts, fmt.Sprintf("boot %016x has %v %s", r.Tx.Boot, commit.Outcome(x.Outcome), describeRuns(x.Runs)))
		}
	case protocol.ReservationRecord:
		parts = append(parts, fmt.Sprintf("boot %016x has reserved %s", r.Tx.Boot, describeRuns(r.Runs)))
	case protocol.FormatRecord:
		parts = append(parts, fmt.Sprintf("version %d", r.Tx.Seq))
	case protocol.PageRecord, protocol.AdoptedPageRecord:
		parts = append(parts, fmt.Sprintf("retained, from %v on", r.Tx))
	case protocol.PeerRecord, protocol.LeftRecord, protocol.DrainedRecord:
		p := r.Peer
		parts = append(parts, fmt.Sprintf("%q at %s, log %s, start %d, write %d", p.Name, p.Addr, logName(p.Log), p.Starts, p.Synced))
	case protocol.EvictionsRecord:
		for _, x := range r.Evicted {
			parts = append(parts, fmt.Sprintf("%q, log %s, %s", x.Name, logName(x.Log), evictionState(commit.Eviction{Released: x.Released})))
		}
	}
	if r.Desc != nil {
		parts = append(parts, describeSeats(r.Desc)...)
	}
	e.Detail = strings.Join(parts, "; ")
	return e
}

func describeRuns(runs protocol.Runs) string {
	var list []string
	for _, run := range runs {
		list = append(list, fmt.Sprintf("%d to %d", run.First, run.Last))
	}
	return join(list)
}

func describeVote(r *protocol.Record) string {
	if r.Verdict.Outcome != protocol.Committed {
		return "No" + describeCause(r.Verdict)
	}
	var bytes int64
	for _, p := range r.Payloads {
		bytes += int64(len(p))
	}
	return "Yes, with " + size(bytes) + " of payload"
}

func describeBallot(r *protocol.Record) string {
	text := fmt.Sprintf("promised %d", r.State.Promised)
	a := r.State.Accepted
	switch {
	case !a.Valid:
		return text
	case a.Choice.Quit():
		return fmt.Sprintf("%s, accepted abort in %d", text, a.Ballot)
	default:
		return fmt.Sprintf("%s, accepted commit in %d", text, a.Ballot)
	}
}

func describeCause(v protocol.Verdict) string {
	if v.Cause == 0 {
		return ""
	}
	r := v.Reason()
	text := " (" + commit.Cause(v.Cause).String()
	if r.Node != "" {
		text += fmt.Sprintf(" at %q", r.Node)
	}
	if r.Resource != "" {
		text += fmt.Sprintf(", resource %q", r.Resource)
	}
	if r.Detail != "" {
		text += fmt.Sprintf(": %q", r.Detail)
	}
	return text + ")"
}

func describeSeats(d *protocol.Descriptor) []string {
	var deciders, branches []string
	for i, m := range d.Members {
		if d.Rank(i) >= 0 {
			deciders = append(deciders, m.Name)
		}
	}
	if d.IsStub() {
		return []string{"deciders " + join(deciders)}
	}
	for _, b := range d.Branches {
		branches = append(branches, d.Members[b.Member].Name+"/"+b.Resource)
	}
	return []string{"deciders " + join(deciders), "branches " + join(branches)}
}
