package sim

import (
	"fmt"
	"strings"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/qc"
)

var (
	outcomeNames   = [...]string{"unknown", "pending", "committed", "aborted"}
	consensusNames = [...]string{"?", "Solicit", "Promise", "Maybe", "Accept", "Accepted", "Reject", "Chosen"}
)

func describeMessage(m *protocol.Message) string {
	text := describeContent(m)
	if m.Desc != nil && m.Desc.IsStub() {
		text += " (stub)"
	}
	return text
}

func describeContent(m *protocol.Message) string {
	switch m.Kind {
	case protocol.Consensus:
		return fmt.Sprintf("%s %v ballot %x, %s", consensusNames[m.QC.Kind], m.Tx, m.QC.Ballot, describeAcceptance(m.QC.Acceptance))
	case protocol.Vote, protocol.Decided, protocol.Finished, protocol.Answer:
		return fmt.Sprintf("%v %v %s", m.Kind, m.Tx, outcomeNames[m.Verdict.Outcome])
	case protocol.Floor:
		return fmt.Sprintf("%v %x %v %v", m.Kind, m.Tx.Boot, m.Runs, m.Endings)
	case protocol.Applied, protocol.Done, protocol.Reserve:
		return fmt.Sprintf("%v %v %v", m.Kind, m.Tx, m.Runs)
	case protocol.Evictions, protocol.EvictionsAck:
		return fmt.Sprintf("%v %d", m.Kind, m.Count)
	}
	return fmt.Sprintf("%v %v", m.Kind, m.Tx)
}

func describeRecord(r *protocol.Record) string {
	switch {
	case r.Kind == protocol.StateRecord:
		return fmt.Sprintf("ballot %v promised %x, %s", r.Tx, r.State.Promised, describeAcceptance(r.State.Accepted))
	case r.Kind == protocol.FloorRecord:
		return fmt.Sprintf("floor %x %v", r.Tx.Boot, r.Runs)
	case r.Verdict.Outcome != 0:
		return fmt.Sprintf("%v %v %s", r.Kind, r.Tx, outcomeNames[r.Verdict.Outcome])
	case r.Peer != nil:
		return fmt.Sprintf("%v %s", r.Kind, r.Peer.Name)
	}
	return fmt.Sprintf("%v %v", r.Kind, r.Tx)
}

func describeAcceptance(a qc.Acceptance[protocol.Outcome]) string {
	switch {
	case !a.Valid:
		return "nothing"
	case a.Choice.Quit():
		return fmt.Sprintf("Quit in %x", a.Ballot)
	}
	return fmt.Sprintf("Commit in %x", a.Ballot)
}

func describeBranches(branches []protocol.Branch) (list []string) {
	for _, b := range branches {
		list = append(list, b.Node+"."+b.Resource)
	}
	return list
}

func describeDescriptor(d *protocol.Descriptor) string {
	var names []string
	for _, m := range d.Members {
		names = append(names, fmt.Sprintf("%s(%x)", m.Name, m.Boot))
	}
	return fmt.Sprintf("members %s; %d deciders; one-write: %t; at once: %t", strings.Join(names, " "), d.Deciders, d.OneWrite, d.PreparesAtOnce())
}
