package main

import (
	"bytes"
	"encoding/xml"
	"io"
	"strings"
	"testing"
	"time"
)

// A tiny run shows that every case works. It asserts counts, never times.
func TestEveryCaseRuns(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	b := &bench{ctx: t.Context(), dir: t.TempDir(), rounds: 1, length: 10 * time.Millisecond, history: 100, wide: 4, stuck: 100, progress: io.Discard}
	standIn, err := b.openTwoPhase(options{}) // for Raft, which is another module
	if err != nil {
		t.Fatal(err)
	}
	defer standIn.close()
	var table bytes.Buffer
	if err := b.run(standIn.peer(), &table); err != nil {
		t.Fatal(err)
	}
	if text := table.String(); strings.Contains(text, "NaN") || strings.Count(text, "\n|") != len(b.cells)+len(b.findings)+4 {
		t.Errorf("the table is malformed:\n%s", text)
	}
	var chart struct {
		Bars []struct{} `xml:"rect"`
	}
	if err := xml.Unmarshal(b.chart(), &chart); err != nil || len(chart.Bars) != 1+4+4+3 {
		t.Errorf("the chart has %d rectangles, %v", len(chart.Bars), err)
	}
}

// The floor has to be the real protocol: each participant is asked, votes, is told and acknowledges.
func TestTwoPhaseCommitDoesItsWork(t *testing.T) {
	b := &bench{ctx: t.Context(), dir: t.TempDir()}
	p, err := b.openTwoPhase(options{})
	if err != nil {
		t.Fatal(err)
	}
	defer p.close()
	const count = 10
	if _, err := p.peer().drive(b.ctx, 1, func(done int) bool { return done < count }); err != nil {
		t.Fatal(err)
	}
	if err := await(b.ctx, func() bool { return p.peer().spent().Messages == count*4*(sites-1) }); err != nil {
		t.Fatalf("it spent %+v: %v", p.peer().spent(), err)
	}
	if writes := p.peer().spent().Syncs; writes < count*(sites+1) {
		t.Errorf("%v writes, want one for each vote and each decision", writes)
	}
}
