package sim

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// TestScripts plays the races in testdata, under all the checks of a seeded
// run. testdata/README gives the commands.
func TestScripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt"), func(t *testing.T) {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			var story bytes.Buffer
			s := &script{world: newWorld(1, &story), story: &story}
			s.weather, s.intercept = fair(), s.take
			s.blind = true
			for i, line := range strings.Split(string(text)+"\ncalm", "\n") {
				line, _, _ = strings.Cut(line, "#")
				if words := strings.Fields(line); len(words) > 0 {
					s.logf("> %s", line)
					if err := guard(func() { s.play(words[0], words[1:]) }); err != nil {
						t.Fatalf("%s\n%s:%d: %v", &story, file, i+1, err)
					}
				}
			}
		})
	}
}

type script struct {
	*world
	story   *bytes.Buffer
	subject *history // the transaction that expect is about
	first   int      // the index of the first transaction that the script has submitted
	holding []string
	held    []heldEvent
}

type heldEvent struct {
	label string
	event
}

// matches reports whether a label starts with a pattern, in which ? is any node.
func matches(pattern, label string) bool {
	ok, _ := filepath.Match(pattern+"*", label)
	return ok
}

func (s *script) take(label string, e event) bool {
	if !slices.ContainsFunc(s.holding, func(p string) bool { return matches(p, label) }) {
		return false
	}
	s.held = append(s.held, heldEvent{label, e})
	return true
}

// let stops holding what matches, and lets it happen or loses it.
func (s *script) let(pattern string, happen bool) {
	s.holding = slices.DeleteFunc(s.holding, func(p string) bool { return matches(pattern, p) })
	s.held = slices.DeleteFunc(s.held, func(h heldEvent) bool {
		if matches(pattern, h.label) && happen {
			s.after(1, h.boot, h.do)
		}
		return matches(pattern, h.label)
	})
}

func (s *script) host(name string) *host { return s.hosts[name[0]-'a'] }

func (s *script) play(command string, args []string) {
	rest := strings.Join(args, " ")
	switch command {
	case "nodes":
		for _, name := range args[0] {
			h := s.addHost()
			h.oneWrite, h.stateless = slices.Contains(args, "one-write"), name < 'a'
			h.bare = slices.Contains(args, "witnesses") && !h.stateless
		}
		s.assemble()
	case "reserving":
		s.runLength = 8
	case "reserve":
		s.warmUp()
		s.first = len(s.txs)
	case "reservations":
		for _, name := range args[0] {
			s.expectCount("reservations", args[1], countReservations(s.host(string(name)).boot))
		}
	case "orphans":
		s.expectCount("orphans", args[1], len(s.host(args[0]).boot.core.Status().Resource("db").Orphans))
	case "failover":
		branches := s.host(rest).resource("db").branches
		s.bringBack(branches[len(branches)-1])
	case "retention":
		s.retention = must(time.ParseDuration(rest))
	case "submit":
		var seats []protocol.Branch
		for _, name := range args[1] {
			if name == 'k' {
				seats = append(seats, protocol.Branch{Node: args[0], Resource: "kv"})
				continue
			}
			seats = append(seats, protocol.Branch{Node: s.host(string(name)).name, Resource: "db"})
		}
		s.subject = s.begin(s.host(args[0]).boot, seats)
		s.submit(s.subject)
	case "hold":
		s.holding = append(s.holding, rest)
	case "release", "lose":
		s.let(rest, command == "release")
	case "run":
		s.run(must(time.ParseDuration(rest)))
	case "crash":
		s.crash(s.host(rest))
	case "wipe":
		s.wipe(s.host(rest))
	case "start":
		s.start(s.host(rest))
	case "drain":
		s.leave(s.host(rest).boot, func() {})
	case "retire":
		s.retire(s.host(rest), true)
	case "cut":
		for _, other := range s.hosts {
			h := s.host(rest)
			s.cut[h.index][other.index], s.cut[other.index][h.index] = true, true
		}
	case "heal":
		s.cut = [maxHosts][maxHosts]bool{}
	case "quiet":
		before := s.stats.Messages
		s.run(must(time.ParseDuration(rest)))
		if s.stats.Messages > before {
			s.violate("script", "%d messages were sent", s.stats.Messages-before)
		}
	case "about":
		s.subject = s.txs[s.first+must(strconv.Atoi(rest))-1]
	case "ask":
		s.ask(s.host(rest).boot, s.txs[s.first], protocol.ForOutcome)
	case "unknown":
		s.checkUnknown(s.host(rest).boot, s.txs[s.first])
	case "suspect":
		s.tell(s.host(args[0]).boot, s.host(args[1]), true)
	case "gossip":
		s.clearViews()
	case "sweep":
		s.sweep(s.host(rest))
	case "evict":
		s.evict(s.host(args[0]).boot, args[1])
	case "force":
		s.force(s.host(rest).boot, s.txs[s.first])
	case "checkpoint":
		s.checkpoint(s.host(rest).boot)
	case "meet":
		s.tell(s.host(args[0]).boot, s.host(args[1]), false)
	case "query":
		s.query(s.host(rest))
	case "expect":
		for _, name := range args[0] {
			if s.host(string(name)).boot == nil {
				s.violate("script", "%c is not running", name)
			}
			if got, want := s.describe(s.host(string(name))), strings.Join(args[1:], " "); got != want {
				s.violate("script", "%c is %q, want %q", name, got, want)
			}
		}
	case "saw":
		if strings.Count(s.story.String(), rest) < 2 { // the command itself is one
			s.violate("script", "that has not happened")
		}
	case "calm":
		s.let("", true)
		s.calm()
	default:
		s.violate("script", "no such command")
	}
}

func (s *script) expectCount(what, want string, got int) {
	if strconv.Itoa(got) != want {
		s.violate("script", "there are %d %s, want %s", got, what, want)
	}
}

func countReservations(b *boot) (count int) {
	// The log does not get this checkpoint, so nothing may be open.
	b.core.Checkpoint(func(r *protocol.Record) {
		if r.Kind == protocol.ReservationRecord {
			count++
		}
	})
	return count
}

// describe says what a node knows of the last transaction, and what it still holds.
func (s *script) describe(h *host) string {
	id := s.subject.id
	text := outcomeNames[h.boot.core.Status().Known(id)]
	if status, open := h.boot.core.Status().Transaction(id); status.Missed {
		text += " missed"
	} else if open {
		text += " open"
	}
	if slices.ContainsFunc(h.resource("db").branches, func(b *branch) bool { return b.key.Tx == id && b.held }) {
		text += " locked"
	}
	if h.bare {
		return text
	}
	if backlog := h.boot.core.Status().Resource("db").Branches; !h.resource("db").recovered {
		text += fmt.Sprint(" backlog ", backlog)
	}
	return text
}
