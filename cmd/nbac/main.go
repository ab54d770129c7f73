// Nbac is the operator's tool. It shows and repairs a running node through its
// admin address, examines a stopped node's log, makes secrets, and runs a
// witness. Run "nbac help" for the commands; docs/tool.md describes them.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// command is one verb of the tool.
type command struct {
	name    string
	args    string // as the usage shows them; those in brackets may be left out
	summary string
	help    string
	// setup declares the flags, and returns what to run once they are parsed.
	setup func(t *tool, flags *flag.FlagSet) action
}

// action runs a command, once its flags have been parsed.
type action func(ctx context.Context, args []string) error

var commands = []command{
	statusCommand, txnsCommand, outcomeCommand, probeCommand,
	evictCommand, releaseCommand, resolveCommand,
	dumpCommand, verifyCommand, compactCommand,
	keygenCommand, witnessCommand, versionCommand,
}

// tool is the process as a command sees it.
type tool struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	getenv         func(string) string
	json           bool
}

// misuse is a mistake on the command line.
type misuse struct{ error }

const (
	exitFailure = 1
	exitMisuse  = 2
)

func main() {
	t := tool{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv}
	os.Exit(t.run(context.Background(), os.Args[1:]))
}

func asksForHelp(arg string) bool {
	return slices.Contains([]string{"help", "-h", "-help", "--help"}, arg)
}

// run returns the exit status.
func (t *tool) run(ctx context.Context, args []string) int {
	if len(args) > 1 && args[0] == "help" {
		args = append(slices.Clone(args[1:]), "--help")
	}
	for _, c := range commands {
		words := strings.Fields(c.name)
		if len(args) >= len(words) && slices.Equal(args[:len(words)], words) {
			return t.exit(c, c.run(ctx, t, args[len(words):]))
		}
	}
	switch {
	case len(args) == 0:
	case asksForHelp(args[0]), len(args) == 2 && args[0] == "log" && asksForHelp(args[1]):
		usage(t.stdout)
		return 0
	case args[0] == "log":
		fmt.Fprint(t.stderr, "nbac: log takes dump, verify or compact\n\n")
	case strings.HasPrefix(args[0], "-"):
		fmt.Fprint(t.stderr, "nbac: the command comes first, and its flags after it\n\n")
	default:
		fmt.Fprintf(t.stderr, "nbac: there is no command %q\n\n", args[0])
	}
	usage(t.stderr)
	return exitMisuse
}

func (t *tool) exit(c command, err error) int {
	if err == nil {
		return 0
	}
	fmt.Fprintf(t.stderr, "nbac %s: %s\n", c.name, plain(oneLine(err.Error())))
	if errors.As(err, new(misuse)) {
		fmt.Fprintf(t.stderr, "See nbac %s --help.\n", c.name)
		return exitMisuse
	}
	return exitFailure
}

func (c command) run(ctx context.Context, t *tool, args []string) error {
	flags := flag.NewFlagSet(c.name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	act := c.setup(t, flags)
	args, err := parse(flags, args)
	most := len(strings.Fields(c.args))
	switch {
	case errors.Is(err, flag.ErrHelp):
		c.usage(t.stdout, flags)
		return nil
	case err != nil:
		return misuse{err}
	case len(args) > most:
		return misuse{fmt.Errorf("the argument %q is one too many", args[most])}
	case len(args) < most-strings.Count(c.args, "["):
		return misuse{fmt.Errorf("%s is missing", strings.Fields(c.args)[len(args)])}
	}
	return act(ctx, args)
}

// parse lets flags follow arguments too, up to "--".
func parse(flags *flag.FlagSet, words []string) (args []string, err error) {
	for {
		if err := flags.Parse(words); err != nil {
			return nil, err
		}
		rest := flags.Args()
		used := len(words) - len(rest)
		if len(rest) == 0 || used > 0 && words[used-1] == "--" {
			return append(args, rest...), nil
		}
		args = append(args, rest[0])
		words = rest[1:]
	}
}

func (c command) synopsis() string { return strings.TrimSpace(c.name + " " + c.args) }

func usage(w io.Writer) {
	fmt.Fprint(w, "Usage: nbac COMMAND [flags]\n\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-27s %s\n", c.synopsis(), c.summary)
	}
	fmt.Fprint(w, "\nSee nbac COMMAND --help. The exit status is 1 on failure, and 2 for a bad command line.\n")
}

func (c command) usage(w io.Writer, flags *flag.FlagSet) {
	fmt.Fprintf(w, "Usage: nbac %s [flags]\n\n%s\n\nFlags:\n", c.synopsis(), c.help)
	flags.VisitAll(func(f *flag.Flag) {
		value, text := flag.UnquoteUsage(f)
		if !slices.Contains([]string{"", "0", "false"}, f.DefValue) {
			text += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(w, "  %-26s %s\n", "--"+f.Name+" "+value, text)
	})
}
