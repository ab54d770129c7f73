package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strconv"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/wal"
)

// logReport is what is known of a stopped node's log.
type logReport struct {
	Log       string `json:"log"`
	Version   int    `json:"version"`
	Starts    uint32 `json:"starts"`
	Position  uint64 `json:"position"`
	Records   int    `json:"records"`
	FileBytes int64  `json:"file_bytes"`
}

func logName(log uint64) string { return strconv.FormatUint(log, 16) }

func readLog(dir string, replay func([]byte) error) (logReport, error) {
	// A log's records can be of a later version than its file. An older release
	// refuses it for either, so the later one is what an operator needs to know.
	var decoder protocol.Decoder
	ofRecords := 0
	info, err := wal.Read(dir, func(b []byte) error {
		record, err := decoder.Record(b)
		if err == nil && record.Kind == protocol.FormatRecord {
			ofRecords = max(ofRecords, int(record.Tx.Seq))
		}
		if replay == nil {
			return nil
		}
		return replay(b)
	})
	version := max(info.Version, ofRecords)
	return logReport{logName(info.ID), version, info.Starts, info.Position, info.Records, info.FileSize}, advise(err)
}

// advise adds what to do about a log that is refused.
func advise(err error) error {
	switch {
	case errors.Is(err, wal.ErrLocked):
		return fmt.Errorf("%w; stop the node first", err)
	case errors.Is(err, wal.ErrDamaged):
		return fmt.Errorf("%w; do not restore it from a backup: evict the node, and start it with an empty directory", err)
	}
	return err
}

var verifyCommand = command{
	name: "log verify", args: "DIR", summary: "check a stopped node's log for damage",
	help: `Checks the structure and every checksum of the log in a data directory, as a node
does when it starts. It changes nothing, and fails on any damage.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		t.jsonFlag(flags)
		return func(_ context.Context, args []string) error {
			r, err := readLog(args[0], nil)
			if err != nil {
				return err
			}
			return report(t, r, func(out *sheet) {
				out.row("Log:", r.Log+", intact")
				out.row("Format:", strconv.Itoa(r.Version))
				out.row("Starts:", fmt.Sprint(r.Starts))
				out.row("Writes:", fmt.Sprint(r.Position))
				out.row("Records:", strconv.Itoa(r.Records))
				out.row("File:", size(r.FileBytes))
			})
		}
	},
}

var compactCommand = command{
	name: "log compact", args: "DIR", summary: "shrink a stopped node's log file",
	help: `Gives the free space in the log's file back to the file system. A node reuses that
space by itself, so this is only for after a large backlog. It needs room for a
copy of the records. A crash leaves the old file or the new one.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		t.jsonFlag(flags)
		return func(_ context.Context, args []string) error {
			before, err := readLog(args[0], nil)
			if err != nil {
				return err
			}
			if err := wal.Compact(args[0]); err != nil {
				return advise(err)
			}
			after, err := readLog(args[0], nil)
			if err != nil {
				return err
			}
			return report(t, struct {
				logReport
				Before int64 `json:"file_bytes_before"`
			}{after, before.FileBytes}, func(out *sheet) {
				out.row(fmt.Sprintf("The file went from %s to %s, and keeps its %d records.", size(before.FileBytes), size(after.FileBytes), after.Records))
			})
		}
	},
}
