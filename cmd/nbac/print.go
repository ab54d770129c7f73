package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
)

func (t *tool) jsonFlag(flags *flag.FlagSet) {
	flags.BoolVar(&t.json, "json", false, "print JSON, for scripts")
}

// report prints v as a line of JSON if that was asked for, and otherwise what text writes.
func report[T any](t *tool, v T, text func(*sheet)) error {
	if t.json {
		return json.NewEncoder(t.stdout).Encode(v)
	}
	return write(t.stdout, text)
}

// sheet lays out text for a terminal. All that it is given passes through plain.
type sheet struct{ columns *tabwriter.Writer }

func write(w io.Writer, text func(*sheet)) error {
	// The buffer keeps the first error for Flush.
	buffer := bufio.NewWriter(w)
	s := sheet{tabwriter.NewWriter(buffer, 0, 0, 2, ' ', 0)}
	text(&s)
	_ = s.columns.Flush()
	return buffer.Flush()
}

// row adds a line, whose cells line up with those of the lines next to it.
func (s *sheet) row(cells ...string) {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		safe[i] = plain(cell)
		if cell == "" {
			safe[i] = "-"
		}
	}
	fmt.Fprintln(s.columns, strings.Join(safe, "\t"))
}

// table starts a table, below a blank line.
func (s *sheet) table(headings ...string) {
	s.row()
	s.row(headings...)
}

// plain escapes whatever a terminal would obey and not show, since names and
// error texts come from other people's programs.
func plain(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// oneLine puts the errors that errors.Join has listed on one line, each only once.
func oneLine(text string) string {
	var kept []string
	for line := range strings.SplitSeq(text, "\n") {
		repeats := func(earlier string) bool { return strings.HasSuffix(earlier, line) }
		if !slices.ContainsFunc(kept, repeats) {
			kept = append(kept, line)
		}
	}
	return strings.Join(kept, "; ")
}

func join(items []string) string { return strings.Join(items, ", ") }

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func age(d time.Duration) string {
	if d < time.Second {
		return d.Truncate(time.Millisecond).String()
	}
	return d.Truncate(time.Second).String()
}

func size(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	n := float64(bytes) / 1024
	units := "KMGTPE"
	for ; n >= 1024; n /= 1024 {
		units = units[1:]
	}
	return fmt.Sprintf("%.1f %ciB", n, units[0])
}

// consent asks before an act that cannot be undone.
type consent struct {
	tool  *tool
	given bool
}

func (t *tool) consent(flags *flag.FlagSet) *consent {
	c := &consent{tool: t}
	flags.BoolVar(&c.given, "yes", false, "do not ask for confirmation")
	return c
}

// ask returns nil once the operator has typed word.
func (c *consent) ask(warning, word string) error {
	if c.given {
		return nil
	}
	fmt.Fprintf(c.tool.stderr, "%s\nType %q to go on: ", plain(warning), word)
	lines := bufio.NewScanner(c.tool.stdin)
	answered := lines.Scan()
	fmt.Fprintln(c.tool.stderr)
	if !answered {
		return errors.New("there was no answer, so nothing was done: a script can confirm with --yes")
	}
	if strings.TrimSpace(lines.Text()) != word {
		return errors.New("that was not confirmed, so nothing was done")
	}
	return nil
}
