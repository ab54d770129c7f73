package sim

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// flaw is a change to production code that the checks have to catch. All are
// compiled into one binary through an overlay, and FLAWED stands for "this is
// the flaw that the environment names".
type flaw struct {
	name, file, old, new string
	caught               string // a pattern for the property that is reported
}

const (
	core   = "internal/protocol/"
	split  = "agreement|halt|resource contract"
	theEnv = "NBAC_FLAW"
)

var flaws = []flaw{
	{
		"rule 1: suspicion aborts", core + "driver.go", "		d.decider.propose(t)\n",
		"d.decider.propose(t)\nif FLAWED && t.isDecider() && t.fs.Red() { d.learner.decide(t, verdictOf(qc.Choice[Outcome]{Failure: t.fs.Failure()}, t.desc)) }\n", split,
	},
	{
		"rule 2: every Yes commits", core + "learn.go", "	if !chosen {\n",
		"if FLAWED && t.isDecider() && !t.desc.solo() && t.lacking(VotedYes) < 0 { l.decide(t, Verdict{Outcome: Committed}) }\nif !chosen {\n", split,
	},
	{
		"rule 2: acceptances of different ballots add up", "qc/ballot.go", "	c := &in.counts[min(a.Ballot, 1)]\n",
		"if FLAWED { a.Ballot = 0 }\nc := &in.counts[min(a.Ballot, 1)]\n", "Σ|" + split,
	},
	{
		"rule 3: a vote leaves early", core + "vote.go", "	// Only the deciders count Yes votes",
		"if FLAWED { t.hold = 0 }\n// Only the deciders count Yes votes", "durability|commit validity",
	},
	{"rule 3: a later boot prepares", core + "vote.go", "if !t.namesThisBoot {", "if !t.namesThisBoot && !FLAWED {", "resource contract"},
	{
		"rule 4: a promise leaves early", core + "decide.go", "	case qc.Eventually:\n",
		"if FLAWED { t.hold = 0 }\ncase qc.Eventually:\n", "durability|Σ",
	},
	{"rule 5: round 0 after a promise", "qc/qc.go", "if in.state.Promised != 0 {", "if in.state.Promised != 0 && !FLAWED {", "Ψ|" + split},
	{"rule 6: no tombstone", core + "driver.go", "if d.archive.Finished(m.Tx) {", "if d.archive.Finished(m.Tx) && !FLAWED {", "one vote|Ψ|" + split},
	{
		"rule 6: Finished is taken for Abort", core + "forget.go", "	if v.Outcome.Final() {\n		f.learner",
		"if FLAWED && !v.Outcome.Final() { v = Abort(Deadline, \"\", \"\", \"\") }\nif v.Outcome.Final() {\nf.learner", split,
	},
	{
		"rule 7: a new log takes the old one's seat", core + "descriptor.go", "d.Members[i].Log == log {",
		"d.Members[i].Log == log || FLAWED && d.Members[i].Log>>8 == log>>8 {", "one vote|Σ|" + split,
	},
	{
		"rule 8: a caller in doubt hears aborted", core + "driver.go", "		if chosen && t.begunHere {\n",
		"if FLAWED && t.begunHere && t.fs.Red() && !t.decided() && t.asOrigin.stage == 0 {\nt.asOrigin.stage = StageDecided\n" +
			"d.submitter.notices.add(Notice{t.id, StageDecided, Abort(Deadline, \"\", \"\", \"\")})\n}\nif chosen && t.begunHere {\n", "caller",
	},
	{"one-write: none for maybe", "qc/ballot.go", "case in.cfg.Amnesiac &&", "case !FLAWED && in.cfg.Amnesiac &&", "Ψ|" + split},
	{"a leader ignores earlier acceptances", "qc/ballot.go", "case b.highest.Valid:", "case b.highest.Valid && !FLAWED:", "Ψ|" + split},
	{
		"Σ shrinks with the view", "psi/psi.go", "return 2*(s&below(d.n)).Len() > d.n",
		"return 2*(s&below(d.n)).Len() > d.n || FLAWED && 2*s.Len() > (below(d.n)&^d.suspected).Len()", "Σ",
	},
	{"Ω ignores suspicion", "psi/psi.go", "if trusted == 0 {", "if trusted == 0 || FLAWED {", "Ω"},
	{"FS is red too soon", "failsignal/failsignal.go", "if now >= s.deadline {", "if now >= s.deadline || FLAWED {", "FS"},
	{"FS misses suspicion", "failsignal/failsignal.go", "f.Cause != 0 {", "f.Cause != 0 && (!FLAWED || f.Cause == Deadline) {", "FS"},
	{"only the origin leads", core + "decide.go", "!state.qc.Psi().Quorum(heard) {", "!state.qc.Psi().Quorum(heard) || FLAWED && t.self != origin {", "termination"},
	{"the dead draw traffic", core + "quiescent/gate.go", "return g.last[peer] > m", "return g.last[peer] > m || FLAWED", "quiescence"},
	{"only the origin forgets", core + "forget.go", "	if !t.decided() {\n", "if !t.decided() || FLAWED && !t.begunHere {\n", "forgetting|quiescence"},
	{"the sweep aborts what has committed", core + "sweep.go", "case own && known == Aborted:", "case own && known == Aborted, own && FLAWED:", "resource contract"},
	{
		"absence means aborted", core + "inquiries.go", "	if m.Verdict.Outcome == Unknown {\n",
		"if FLAWED && m.Verdict.Outcome == Unknown { m.Verdict = Abort(Deadline, \"\", \"\", \"\") }\nif m.Verdict.Outcome == Unknown {\n", "abort validity|" + split,
	},
	{
		"eviction is a vote", core + "views.go", "	t.fs.Observe(v.failure)\n",
		"for i, m := range t.desc.Members { if FLAWED && s.evictions.has(m.Log) { t.mark(i, VotedYes) } }\nt.fs.Observe(v.failure)\n", "commit validity|" + split,
	},

	// Stateless members.
	{
		"rule 9: a stateless member is seated", core + "descriptor.go", "!d.Members[i].Stateless() && len(d.deciders)",
		"(FLAWED || !d.Members[i].Stateless()) && len(d.deciders)", "durability|Σ|enlisting|" + split,
	},
	{"rule 10: Prepare does not wait for the deciders", core + "enlist.go", "if !p.cfg.Self.Stateless()", "if FLAWED || !p.cfg.Self.Stateless()", "enlisting"},
	{
		"rule 10: a decider answers before its disk", core + "enlist.go", "		if !t.has(p, VotedYes) {\n",
		"if FLAWED { t.hold = 0 }\nif !t.has(p, VotedYes) {\n", "durability|enlisting",
	},
	{
		"rule 10: Yes before the database has answered", core + "vote.go", "if b.state == prepared {",
		"if b.state == prepared || FLAWED && b.state == preparing && p.cfg.Self.Stateless() {", "durability|commit validity",
	},
	{
		"rule 11: a decider votes No for a lost member", core + "driver.go", "		d.participant.prepare(t)\n",
		"d.participant.prepare(t)\nif i := t.lacking(VotedYes); FLAWED && t.isDecider() && i >= 0 && t.desc.Members[i].Stateless() && d.roster.Failure(t.desc.Members[i]) == failsignal.Suspected {\n" +
			"d.learner.decide(t, Abort(Suspected, t.desc.Members[i].Name, \"\", \"\")) }\n", split,
	},
	{
		"rule 12: a sibling aborts what nobody has decided", core + "sweep.go", "	o.asking = false\n",
		"o.asking = false\nif FLAWED && !outcome.Final() { outcome = Aborted }\n", "resource contract",
	},
	{"rule 12: an adopter reports before it has looked", core + "adoptions.go", "if i < old.covered &&", "if FLAWED || i < old.covered &&", "caller|adoption"},
	{"rule 13: a floor brings no outcome", core + "forget.go", "	f.floors.hear(from, m)\n", "if FLAWED { m.Endings, m.Until = nil, 0 }\nf.floors.hear(from, m)\n", "lost outcome"},
	{"nobody adopts", core + "adoptions.go", "range min(len(all), adoptersAsked) {", "range min(len(all), adoptersAsked) {\nif FLAWED { break }", "forgetting|adoption|termination"},
	{"an adopted outcome is not kept", core + "forget.go", "t.mayBeAdopted(f.roster) {", "t.mayBeAdopted(f.roster) && !FLAWED {", "lost outcome"},

	// Reserved runs.
	{"rule 14: an ID that waits for its deciders gets others", core + "plan.go", "	if r == nil {\n", "if r == nil || FLAWED && !p.reserver.allowsAtOnce(r, &p.draft) {\n", "one list"},
	{"rule 14: a run binds only once it is confirmed", core + "plan.go", "	r := p.reserver.find(id)\n", "r := p.reserver.find(id)\nif FLAWED && r != nil && !r.confirmed() { r = nil }\n", "one list"},
	{"rule 14: a run takes in what is submitted", core + "reserve.go", "	first := max(s.reserved, s.submitted) + 1\n", "first := max(s.reserved, s.submitted) + 1\nif FLAWED { first = s.reserved + 1 }\n", "one list"},
	{"rule 15: a run is used before it is confirmed", core + "reserve.go", "	if !r.confirmed() {\n", "if !r.confirmed() && !FLAWED {\n", "enlisting"},
	{"rule 15: a decider confirms before its disk", core + "stub.go", "		s.add(r, s.log.write(r.toRecord(), forced))\n", "s.add(r, s.log.write(r.toRecord(), forced))\nif FLAWED { s.find(first).record = 0 }\n", "durability|enlisting"},
	{"rule 15: an old sibling is ignored", core + "reserve.go", "return !slices.ContainsFunc(s.oldSweepers,", "return FLAWED || !slices.ContainsFunc(s.oldSweepers,", "old sibling"},
	{"rule 15: branches are prepared for deciders that are down", core + "plan.go", "	if !d.isMajority(live) {\n", "if FLAWED && !d.isMajority(live) { d.form = atOnceForm; return nil }\nif !d.isMajority(live) {\n", "stranding"},
	{"rule 16: a stub proposes Commit", core + "decide.go", "	if awaited < 0 &&", "if FLAWED && awaited < 0 && t.desc.IsStub() { t.asDecider.qc.Propose(Committed, &d.out) }\nif awaited < 0 &&", "commit validity"},
	{"rule 16: the descriptor undoes a stub's promise", core + "stub.go", "	t.asDecider = stub.asDecider\n", "if !FLAWED { t.asDecider = stub.asDecider }\n", "durability"},
	{"rule 16: a checkpoint drops a stub's promise", core + "checkpoint.go", "	case t.asDecider.forcing != nil:\n", "case FLAWED && t.desc.IsStub():\ncase t.asDecider.forcing != nil:\n", "durability"},
	{"rule 16: a tombstone promises", core + "driver.go", "			d.forgetter.onLate(from, m)\n", "if FLAWED && m.Desc != nil && m.Desc.IsStub() && m.Desc.opensAt(d.cfg.Self.Log) { t = d.open(m.Tx, m.Desc); d.decider.onConsensus(t, t.desc.index(from.Log), m.QC); d.txs.remove(t); return }\nd.forgetter.onLate(from, m)\n", "durability"},
	{"rule 16: a question opens a stub", core + "node.go", "		n.inquiries.onQuestion(from, m)\n", "if FLAWED { n.driver.onUnclaimed(m.Tx) }\nn.inquiries.onQuestion(from, m)\n", "stub"},
	{"rule 16: a stub's Abort expires", core + "stub.go", "	f.evictions.keepFor(archive.ForGood, t.id, t.verdict)\n", "if !FLAWED { f.evictions.keepFor(archive.ForGood, t.id, t.verdict) }\n", "script"},
	{"rule 16: a stub's Abort is not recalled", core + "driver.go", "if t.desc.stateless && t.isDecider() {", "if t.desc.stateless && t.isDecider() && !FLAWED {", "durability"},
	{"rule 17: an origin buries an Abort that is not logged", core + "reserve.go", "	return !t.desc.isMajority(logged)\n", "return !t.desc.isMajority(logged) && !FLAWED\n", "bare tombstone"},
	{"a sweep tells no decider", core + "sweep.go", "	if outcome == Unknown {\n", "if outcome == Unknown && !FLAWED {\n", "orphan"},
	{"only holders of the reservation take part", core + "driver.go", "		t = d.open(m.Tx, m.Desc)\n", "if FLAWED && m.Desc.IsStub() && d.reservations.stubOf(m.Tx) == nil { return }\nt = d.open(m.Tx, m.Desc)\n", "script"},
	{"a checkpoint drops reservations", core + "checkpoint.go", "	r.reservations.checkpoint(emit)\n", "if !FLAWED { r.reservations.checkpoint(emit) }\n", "orphan"},
	{"an undecided stub hides its branch", core + "inquiries.go", "		s.addStub(m, t.desc)\n", "s.addStub(m, t.desc)\nif FLAWED { m.Verdict.Outcome = Pending }\n", "script"},
	{"a stub holds up a drain", core + "drain.go", "	case t.desc.IsStub():\n", "case t.desc.IsStub() && !FLAWED:\n", "script"},
	{"an orphan is forced beside a majority", core + "force.go", "case noRecord && r.stub != nil &&", "case !FLAWED && noRecord && r.stub != nil &&", "script"},
	{"abandoned IDs are not buried", core + "reserve.go", "	if anySkipped {\n", "if anySkipped && !FLAWED {\n", "script"},

	// Leaving.
	{"a drain hands nothing on", core + "handoff.go", "case len(h.chunks) == 0,", "case FLAWED, len(h.chunks) == 0,", "lost outcome"},
	{"one that has left keeps its seat", core + "roster/choose.go", "case e.absent != 0:", "case e.absent != 0 && FLAWED:\nreturn staying\ncase e.absent != 0:", "seats"},
	{"a drain that is cut short goes unnoticed", core + "roster/opinions.go", "case e.Member == m && e.knownDown", "case (!FLAWED || !e.Leaving) && e.Member == m && e.knownDown", "FS"},
	{"eviction looks only here", core + "inquiries.go", "if !goneForGood &&", "if !FLAWED && !goneForGood &&", "forgetting"},
	{"a release lets nothing go", core + "archive/archive.go", "len(k.Logs) == 0 {", "len(k.Logs) == 0 && !FLAWED {", "release"},
	{"a branch that comes back is left", core + "sweep.go", "case own && last == nil:", "case own && (last == nil || FLAWED):", "orphan"},
}

// scripted names the script that has to catch a flaw which the seeds reach only rarely.
var scripted = map[string]string{
	"one that has left keeps its seat":                "departed-member-gives-way",
	"rule 16: the descriptor undoes a stub's promise": "stub-promise-outlives-a-checkpoint",
	"rule 16: a checkpoint drops a stub's promise":    "stub-promise-outlives-a-checkpoint",
	"rule 16: a tombstone promises":                   "tombstone-is-no-promise",
	"rule 16: a stub's Abort expires":                 "stub-abort-is-kept-for-good",
	"rule 16: a stub's Abort is not recalled":         "stub-abort-is-kept-for-good",
	"only holders of the reservation take part":       "unheard-branch-is-ended-on-its-id",
	"an undecided stub hides its branch":              "undecided-stub",
	"a stub holds up a drain":                         "undecided-stub",
	"an orphan is forced beside a majority":           "undecided-stub",
	"abandoned IDs are not buried":                    "reservations-go-with-their-origin",
}

// headStarts skips the seeds that are known to miss a rare flaw. A stale entry costs only time.
var headStarts = map[string]int{
	"the dead draw traffic":                                     4051,
	"a drain hands nothing on":                                  4454,
	"rule 15: branches are prepared for deciders that are down": 348,
	"an adopted outcome is not kept":                            432,
	"eviction is a vote":                                        365,
	"one-write: none for maybe":                                 522,
	"rule 6: Finished is taken for Abort":                       357,
	"a checkpoint drops reservations":                           939,
	"rule 16: a question opens a stub":                          1001,
}

// searched are the flaws that the exhaustive search has to find too.
var searched = map[string]struct{ layout, caught string }{
	"rule 16: the descriptor undoes a stub's promise":   {"abcDE:D:D:reserved:no-restart:origin-dies", "agreement"},
	"rule 5: round 0 after a promise":                   {"abc:a:ab", "agreement"},
	"one-write: none for maybe":                         {"abc:a:ab:one-write", "agreement"},
	"rule 10: a decider answers before its disk":        {"abcD:D:D", "enlisting"},
	"rule 10: Yes before the database has answered":     {"abcD:D:D", "commit validity"},
	"rule 11: a decider votes No for a lost member":     {"abcD:D:D", "agreement"},
	"rule 12: a sibling aborts what nobody has decided": {"aBC:B:B", "agreement"},
}

func TestFlaws(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds the simulator again")
	}
	run := flawedRunner(t)
	if out, err := run("", "TestSeeds", 1, 300); err != nil {
		t.Fatalf("the overlay fails with no flaw chosen: %v\n%s", err, out)
	}
	for _, f := range churnFlaws {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			out, _ := run(f.name, "TestChurn", 1, defaultSeeds)
			report := regexp.MustCompile(`seed \d+: (` + f.caught + `): .*`).FindString(out)
			if report == "" {
				t.Fatalf("want a violation of %s, got:\n%s", f.caught, out)
			}
			t.Log(report)
		})
	}
	for _, f := range flaws {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			if script, ok := scripted[f.name]; ok {
				out, _ := run(f.name, "TestScripts/^"+script+"$", 1, 0)
				if !regexp.MustCompile(`\.txt:\d+: (` + f.caught + `): `).MatchString(out) {
					t.Fatalf("want the script to find a violation of %s, got:\n%s", f.caught, out)
				}
				return
			}
			// A flaw may break other properties on its way to the one that it threatens.
			for first, tries := max(headStarts[f.name], 1), 0; ; tries++ {
				out, _ := run(f.name, "TestSeeds", first, 100_000)
				report := regexp.MustCompile(`seed (\d+): (.*)`).FindStringSubmatch(out)
				if report == nil || tries == 100 {
					t.Fatalf("want a violation of %s, got:\n%s", f.caught, out)
				}
				if regexp.MustCompile(`^(` + f.caught + `): `).MatchString(report[2]) {
					t.Log(report[0])
					break
				}
				first = must(strconv.Atoi(report[1])) + 1
			}
		})
	}
}

func TestLongSearchFindsFlaws(t *testing.T) {
	proctest.Long(t)
	run := flawedRunner(t)
	for flaw, s := range searched {
		t.Run(flaw, func(t *testing.T) {
			t.Parallel()
			out, _ := run(flaw, "TestExhaustive", 1, 0, "-layouts", s.layout)
			if !regexp.MustCompile("the search found (" + s.caught + ")").MatchString(out) {
				t.Fatalf("want the search to find a violation of %s, got:\n%s", s.caught, out)
			}
		})
	}
}

// flawedRunner returns a function that runs one of this package's tests with a flaw in place.
func flawedRunner(t *testing.T) func(flaw, test string, first, seeds int, flags ...string) (string, error) {
	binary := buildFlawed(t)
	return func(flaw, test string, first, seeds int, flags ...string) (string, error) {
		cmd := exec.CommandContext(t.Context(), binary, "-test.timeout", "2m", "-test.run", test, "-seed", fmt.Sprint(first), "-seeds", fmt.Sprint(seeds))
		cmd.Args = append(cmd.Args, flags...)
		cmd.Env = append(os.Environ(), theEnv+"="+flaw, "GOMAXPROCS=1")
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
}

// buildFlawed builds this package's tests against a copy of the sources with every flaw in it.
func buildFlawed(t *testing.T) (binary string) {
	root, err := filepath.Abs("../..")
	if err != nil {
		t.Fatal(err)
	}
	sources := make(map[string]string)
	for _, f := range slices.Concat(flaws, churnFlaws) {
		path := filepath.Join(root, f.file)
		if sources[path] == "" {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			sources[path] = string(text)
		}
		if n := strings.Count(sources[path], f.old); n != 1 {
			t.Fatalf("flaw %q fits %s in %d places", f.name, f.file, n)
		}
		sources[path] = strings.Replace(sources[path], f.old, strings.ReplaceAll(f.new, "FLAWED", fmt.Sprintf("(flaw == %q)", f.name)), 1)
		pkg := filepath.Dir(path)
		sources[filepath.Join(pkg, "flaw.go")] = fmt.Sprintf("package %s\nimport \"os\"\nvar flaw = os.Getenv(%q)\n", filepath.Base(pkg), theEnv)
	}
	dir := t.TempDir()
	write := func(name string, text []byte) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, text, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	overlay := struct{ Replace map[string]string }{make(map[string]string)}
	for path, text := range sources {
		overlay.Replace[path] = write(fmt.Sprint(len(overlay.Replace), ".go"), []byte(text))
	}
	index, err := json.Marshal(overlay)
	if err != nil {
		t.Fatal(err)
	}
	binary = filepath.Join(dir, "flawed.exe")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", write("overlay.json", index), "-o", binary)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building the overlay: %v\n%s", err, out)
	}
	return binary
}
