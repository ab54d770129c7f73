package replicas

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) {
	beTeller()
	_ = flag.Set("test.parallel", "4") // these tests mostly wait
	defer proctest.Workshop()()
	sqltest.Main(m)
}

// member is a witness or a teller.
type member struct {
	*proctest.Process
	name, http, log string
	book            *book // nil at a witness, and at a teller that only begins transfers
}

type cluster struct {
	t         testing.TB
	secret    string
	peers     []string
	sweep     time.Duration // of the tellers to come
	meek      bool          // likewise
	deadline  time.Duration // of the transfers that strand begins
	client    *http.Client
	witnesses []*member
	tellers   []*member // all that were ever started
	books     []*book
	journal
}

// patience only runs out in a test that fails.
const patience = time.Minute

// start returns once the witnesses have met. No periodic sweep hides the lack
// of an adoption, and no deadline the lack of a suspicion.
func start(t testing.TB, servers ...*sqltest.Server) *cluster {
	t.Helper()
	return startWith(t, proctest.Build(t, "cmd/nbac"), servers...)
}

// startWith is start with some other build of the witnesses.
func startWith(t testing.TB, witness string, servers ...*sqltest.Server) *cluster {
	t.Helper()
	c := &cluster{t: t, secret: rand.Text(), sweep: time.Hour, deadline: time.Hour, peers: []string{proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)}}
	c.client = &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
	t.Cleanup(c.client.CloseIdleConnections)
	for _, s := range servers {
		c.books = append(c.books, newBook(t, s))
	}
	for i, listen := range c.peers {
		w := &member{name: fmt.Sprint("witness-", i), http: proctest.Addr(t)}
		w.Process = proctest.New(t, w.name, witness, "witness",
			"--name", w.name, "--listen", listen, "--http", w.http, "--peers", strings.Join(c.peers, ","), "--dir", t.TempDir())
		w.Env = []string{"NBAC_SECRET=" + c.secret, "NBAC_TOKEN=" + c.secret}
		w.Restart()
		c.witnesses = append(c.witnesses, w)
	}
	c.awaitWhole()
	return c
}

// wipe gives a witness an empty directory for its next start.
func (c *cluster) wipe(w *member) { w.Args[len(w.Args)-1] = c.t.TempDir() }

var serving = regexp.MustCompile(`log (\w+) serves at (\S+)\n`)

// launch starts a teller of a book, or of none, and returns once it listens.
// The prefix goes before its command.
func (c *cluster) launch(b *book, prefix ...string) *member {
	c.t.Helper()
	m := &member{name: fmt.Sprint("front-", len(c.tellers)), book: b}
	config := tellerConfig{Secret: c.secret, Peers: c.peers, SweepInterval: c.sweep, Meek: c.meek}
	if b != nil {
		m.name = fmt.Sprint(b.resource, "-", len(c.tellers))
		config.Resource, config.DSN, config.Postgres = b.resource, b.DSN, b.Server.Kind == sqltest.Postgres
	}
	config.Name = m.name
	self, err := os.Executable()
	c.must(err)
	text, err := json.Marshal(config)
	c.must(err)
	m.Process = proctest.New(c.t, m.name, append(prefix, self)...)
	m.Env = []string{tellerVariable + "=" + string(text)}
	m.Restart()
	m.AwaitOutput(" serves at ", 1)
	found := serving.FindStringSubmatch(m.Output())
	m.log, m.http = found[1], found[2]
	c.tellers = append(c.tellers, m)
	return m
}

// staff starts a teller for each of some books, and returns once all have met.
func (c *cluster) staff(books ...*book) (tellers []*member) {
	c.t.Helper()
	for _, b := range books {
		tellers = append(tellers, c.launch(b))
	}
	c.awaitWhole()
	return tellers
}

func (c *cluster) living() []*member {
	return slices.DeleteFunc(slices.Concat(c.witnesses, c.tellers), func(m *member) bool { return !m.Running() })
}

func kill(members ...*member) {
	var all []*proctest.Process
	for _, m := range members {
		all = append(all, m.Process)
	}
	proctest.KillAll(all...)
}

// drain stops members by SIGTERM, one by one.
func (c *cluster) drain(members ...*member) {
	c.t.Helper()
	for _, m := range members {
		m.Signal(syscall.SIGTERM)
		c.awaitDrained(m)
	}
}

func (c *cluster) awaitDrained(m *member) {
	c.t.Helper()
	if status := m.Wait(); status != 0 {
		c.t.Fatalf("%s has not drained, and exited with status %d", m.name, status)
	}
}

func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// get reads the JSON at one of a member's admin routes.
func get[T any](c *cluster, m *member, route string) (v T, _ error) {
	resp, err := c.client.Get("http://" + m.http + "/admin/" + route)
	if err != nil {
		return v, err
	}
	body, err := io.ReadAll(resp.Body)
	err = errors.Join(err, resp.Body.Close())
	if err != nil || resp.StatusCode != http.StatusOK {
		return v, errors.Join(err, fmt.Errorf("%s answers %s: %s", m.name, resp.Status, body))
	}
	err = json.Unmarshal(body, &v)
	return v, err
}

type status struct {
	Ready bool
	commit.Status
}

// await waits until the status of each member in turn is as wanted.
func (c *cluster) await(what string, wanted func(status) bool, members ...*member) {
	c.t.Helper()
	for _, m := range members {
		proctest.Eventually(c.t, func() error {
			if !m.Running() {
				c.t.Fatalf("%s has exited", m.name)
			}
			s, err := get[status](c, m, "status")
			if err == nil && !wanted(s) {
				s.Transactions = s.Transactions[:min(len(s.Transactions), 5)]
				err = fmt.Errorf("%s is not %s: %+v", m.name, what, s)
			}
			return err
		})
	}
}

func (s status) trusts(m *member) bool {
	return s.Self.Name == m.name || slices.ContainsFunc(s.Members, func(p commit.Member) bool { return p.Name == m.name && !p.Suspected })
}

// awaitWhole waits until the members that run are ready, and trust each other.
func (c *cluster) awaitWhole() {
	c.t.Helper()
	living := c.living()
	c.await("ready and in touch with all", func(s status) bool {
		return s.Ready && !slices.ContainsFunc(living, func(m *member) bool { return !s.trusts(m) })
	}, living...)
}

func (c *cluster) awaitForgotten(members ...*member) {
	c.t.Helper()
	c.await("rid of its transactions", func(s status) bool { return s.Open == 0 }, members...)
}

// awaitTidy waits until nothing is left for an operator to see: no record, no
// orphan and no dead member.
func (c *cluster) awaitTidy() {
	c.t.Helper()
	c.awaitWhole()
	living := c.living()
	c.awaitForgotten(living...)
	c.await("tidy", func(s status) bool {
		if len(s.Contradictions) > 0 {
			c.t.Fatalf("%s reports %q", s.Self.Name, s.Contradictions)
		}
		troubled := func(r commit.ResourceStatus) bool { return r.Backlog+r.Failing+len(r.Orphans) > 0 }
		return 1+len(s.Members) == len(living) && len(s.Evicted)+s.KeptOutcomes == 0 && !slices.ContainsFunc(s.Resources, troubled)
	}, living...)
}

// explain logs what the members say of themselves, if the test has failed.
func (c *cluster) explain() {
	if !c.t.Failed() {
		return
	}
	c.client.Timeout = time.Second // some may be frozen
	for _, m := range c.living() {
		s, err := get[status](c, m, "status")
		s.Transactions = s.Transactions[:min(len(s.Transactions), 5)]
		c.t.Logf("status of %s (%v): %+v", m.name, err, s)
	}
}

// adopted returns nil if a teller has finished a branch of another's.
func (c *cluster) adopted(m *member) error {
	s, err := get[status](c, m, "status")
	return errors.Join(err, unless(s.Counters.Adoptions > 0, m.name+" has adopted nothing"))
}

// awaitGreen waits until nbac probe succeeds at some members.
func (c *cluster) awaitGreen(members ...*member) {
	c.t.Helper()
	for _, m := range members {
		proctest.Eventually(c.t, func() error {
			err := c.probe(m)
			if err != nil {
				time.Sleep(100 * time.Millisecond) // each try starts a process
			}
			return err
		})
	}
}

func (c *cluster) probe(m *member) error {
	cmd := exec.Command(proctest.Build(c.t, "cmd/nbac"), "probe", "--admin", m.http, "--count", "2", "--interval", "0")
	cmd.Env = []string{"NBAC_TOKEN=" + c.secret}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("nbac probe: %w: %s", err, out)
	}
	return nil
}

func unless(ok bool, text string) error {
	if ok {
		return nil
	}
	return errors.New(text)
}
