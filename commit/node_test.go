package commit_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/wal"
)

func TestBadConfigIsNamed(t *testing.T) {
	t.Parallel()
	running := lone(t, newLedger(t))
	taken := open(t, running).Addr()
	for words, spoil := range map[string]func(*commit.Config){
		"Name is empty":                func(c *commit.Config) { c.Name = "" },
		"over the limit of 128":        func(c *commit.Config) { c.Name = strings.Repeat("n", 129) },
		"must be UTF-8":                func(c *commit.Config) { c.Name = "\xff" },
		"a Dir is required":            func(c *commit.Config) { c.Dir = "" },
		"a Listen address is required": func(c *commit.Config) { c.Listen = "" },
		"nonsense":                     func(c *commit.Config) { c.Listen = "nonsense" },
		"no-port":                      func(c *commit.Config) { c.Peers = []string{"no-port"} },
		"not a host":                   func(c *commit.Config) { c.Advertise = "not a host" },
		taken:                          func(c *commit.Config) { c.Listen = taken },
		"already open":                 func(c *commit.Config) { c.Dir = running.Dir },
		"16":                           func(c *commit.Config) { c.Secret = []byte("short") },
		"AcceptSecrets needs a Secret": func(c *commit.Config) { c.Secret, c.AcceptSecrets = nil, [][]byte{c.Secret} },
		`resource "r" is nil`:          func(c *commit.Config) { c.Resources["r"] = nil },
		"a name in Resources is empty": func(c *commit.Config) { c.Resources[""] = c.Resources["ledger"] },
		"is reserved":                  func(c *commit.Config) { c.Resources[commit.NoOp] = c.Resources["ledger"] },
		"Faults is -1":                 func(c *commit.Config) { c.Faults = -1 },
		"Faults is 16":                 func(c *commit.Config) { c.Faults = 16 },
		"LAN or WAN":                   func(c *commit.Config) { c.Profile = 2 },
		"from 0 to ten years":          func(c *commit.Config) { c.Retention = -time.Second },
		"need a unit":                  func(c *commit.Config) { c.VoteTimeout = 5 },
		"may be negative":              func(c *commit.Config) { c.Limits.InFlight = -1 },
		"Limits.Payload is":            func(c *commit.Config) { c.Limits.Payload = 49 << 20 },
		"Limits.Branches is 4097":      func(c *commit.Config) { c.Limits.Branches = 4097 },
	} {
		good := lone(t, newLedger(t))
		bad := lone(t, newLedger(t))
		bad.Dir = good.Dir
		spoil(&bad)
		node, err := commit.Open(bad)
		expectError(t, err, words)
		if node != nil {
			t.Errorf("%q: a node came with the error", words)
		}
		must(t, open(t, good).Close()) // nothing is left locked
	}
}

func TestDamagedLogIsRefused(t *testing.T) {
	t.Parallel()
	cfg := lone(t, newLedger(t))
	must(t, open(t, cfg).Close())
	must(t, os.Truncate(filepath.Join(cfg.Dir, "wal.db"), 0))
	if _, err := commit.Open(cfg); !errors.Is(err, wal.ErrDamaged) {
		t.Errorf("an emptied log gives %v", err)
	}
}

func TestLogKeepsItsName(t *testing.T) {
	t.Parallel()
	cfg := lone(t, newLedger(t))
	keeps := func(name string) {
		t.Helper()
		cfg.Name = name
		must(t, open(t, cfg).Close())
		other := cfg
		other.Name += " 2"
		_, err := commit.Open(other)
		expectError(t, err, `belongs to node "`+name+`"`, cfg.Dir)
		must(t, open(t, cfg).Close())
	}
	keeps("node a")

	for _, file := range logFiles { // a new log can have a new name
		must(t, os.Remove(filepath.Join(cfg.Dir, file)))
	}
	keeps("node b")

	path := filepath.Join(cfg.Dir, "name")
	text, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, text[:len(text)-2], 0o600)) // as a crash could leave it
	keeps("node b")
}

func TestCommitRightAfterOpen(t *testing.T) {
	t.Parallel()
	cfg := lone(t, newLedger(t))
	cfg.VoteTimeout = patience
	a := open(t, cfg)
	tx := a.Begin(t.Context())
	tx.Add("b", "ledger", nil)
	result := make(chan error)
	go func() { result <- tx.Commit(bounded(t)) }()
	_, port, err := net.SplitHostPort(a.Addr())
	must(t, err)
	for _, name := range []string{"b", "w"} {
		peer := lone(t, newLedger(t))
		peer.Name, peer.Peers = name, []string{"localhost:" + port}
		open(t, peer)
	}
	must(t, receive(t, result))
}

func TestTooFewMembers(t *testing.T) {
	t.Parallel()
	c := start(t, "ab", func(cfg *commit.Config) { cfg.AllowBlocking = cfg.Name == "b" })
	for _, participants := range []string{"ab", "b", "aa"} {
		err := c.begin("a", participants, commit.WithVoteTimeout(time.Millisecond)).Commit(bounded(t))
		expectAbort(t, err, commit.CauseNoWitness, "add a witness", "AllowBlocking")
	}
	expectError(t, c.Node("a").Ready(), "too few members")
	c.commit("a", "a")

	// b may block, and does: it is the only decider.
	c.commit("b", "ab")
	must(t, c.Node("b").Ready())
	c.awaitForgotten("ab")
	c.sites["b"].hold("Prepare")
	tx := c.begin("b", "ab")
	c.submit(tx)
	c.awaitYes("a")
	c.Crash("b")
	c.awaitSuspected("a", "b")
	expectOutcome(t, c.Node("a"), tx.ID(), commit.Pending)
	c.Restart("b")
	if got := c.Outcome(tx.ID()); got != commit.Aborted {
		t.Errorf("without b's vote it is %v", got)
	}
}

// selfSigned makes a certificate for a name, and adds it to a pool.
func selfSigned(t *testing.T, name string, pool *x509.CertPool) tls.Certificate {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	leaf, err := x509.ParseCertificate(der)
	must(t, err)
	pool.AddCert(leaf)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
}

func TestOwnCertificates(t *testing.T) {
	t.Parallel()
	pool, certificates := x509.NewCertPool(), make(map[string][]tls.Certificate)
	for _, name := range []string{"a", "b", "w"} {
		certificates[name] = []tls.Certificate{selfSigned(t, name, pool)}
	}
	c := start(t, "abw", func(cfg *commit.Config) { cfg.TLS = &tls.Config{Certificates: certificates[cfg.Name], RootCAs: pool} })
	c.commit("a", "ab")

	// It has the secret, but a certificate that nobody else trusts.
	stranger, its := lone(t, newLedger(t)), pool.Clone()
	stranger.Name, stranger.Secret, stranger.Peers = "z", c.sites["a"].config.Secret, []string{c.Node("a").Addr()}
	stranger.TLS = &tls.Config{Certificates: []tls.Certificate{selfSigned(t, "z", its)}, RootCAs: its}
	open(t, stranger)
	eventually(t, func() error { return unless(c.sites["a"].logs.count("certificate") > 0, "it was not turned away") })
	if members := c.Node("a").Status().Members; len(members) != 2 {
		t.Errorf("the members are %v", members)
	}
}

func TestWANProfile(t *testing.T) {
	t.Parallel()
	start(t, "abw", func(cfg *commit.Config) { cfg.Profile = commit.WAN }).commit("a", "ab")
}

// Not parallel: another test's nodes may dial a port that this one reuses.
func TestQuietWhenAllIsWell(t *testing.T) {
	slow(t)
	c := start(t, "abw")
	for range 10 {
		c.commit("a", "ab")
		refused := c.begin("b", "a")
		refused.Add("b", "ledger", []byte("no"))
		expectAbort(t, refused.Commit(bounded(t)), commit.CauseRefused)
		must(t, c.begin("w", "ab").Abort())
	}
	c.awaitForgotten("abw")
	for _, name := range c.names {
		must(t, c.Node(name).Drain(bounded(t)))
	}
	for name, s := range c.sites {
		if s.logs.count("\n") > 6 || s.logs.count("[WARN]")+s.logs.count("[ERROR]") > 0 {
			t.Errorf("node %s was not quiet", name)
		}
	}
}

// Not parallel: it counts the process's goroutines.
func TestCloseEndsEveryCallAndGoroutine(t *testing.T) {
	before := goleak.IgnoreCurrent()
	c, _ := startWithDatabase(t, func(cfg *commit.Config) { cfg.VoteTimeout, cfg.Limits.InFlight = patience, 2 })
	a := c.Node("a")
	reached, _ := c.sites["a"].hold("Prepare")
	sent := c.submit(c.begin("a", "ab"))
	receive(t, reached)
	unsubmitted := c.begin("a", "ab")
	unsent := []<-chan error{c.submit(c.begin("a", "z")), c.submit(c.begin("a", "z"))} // wait for z, and for room

	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			if err := a.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	expectDoubt(t, receive(t, sent), commit.ErrClosed)
	for _, err := range []error{receive(t, unsent[0]), receive(t, unsent[1]), unsubmitted.Wait(bounded(t)), c.begin("a", "a").Commit(bounded(t))} {
		expectAbort(t, err, commit.CauseUnavailable)
		if !errors.Is(err, commit.ErrClosed) {
			t.Errorf("%v does not match ErrClosed", err)
		}
	}
	receive(t, a.Done())
	ctx := bounded(t)
	_, outcomeErr := a.Outcome(ctx, unsubmitted.ID())
	_, inspectErr := a.Inspect(ctx, unsubmitted.ID())
	for i, err := range []error{
		a.Err(), a.Ready(), a.Drain(ctx), a.Evict(ctx, "b"), a.Release(ctx, "b"), outcomeErr, inspectErr,
		a.Force(ctx, unsubmitted.ID(), commit.Aborted, ""), a.SetSecrets([]byte("sixteen bytes or more")),
	} {
		if !errors.Is(err, commit.ErrClosed) {
			t.Errorf("call %d on a closed node gives %v", i, err)
		}
	}
	if s := a.Status(); s.Self.Name != a.Name() {
		t.Errorf("the status is %+v", s)
	}
	must(t, errors.Join(c.Node("b").Close(), c.Node("w").Close()))
	goleak.VerifyNone(t, before)
}

// Otherwise the next start could call Recover while a call of this one still runs.
func TestLogStaysLockedUntilEveryCallHasReturned(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	reached, finish := make(chan struct{}), make(chan struct{})
	l.on("Commit", func(context.Context, commit.Branch) error { close(reached); <-finish; return nil })
	cfg := lone(t, l)
	node := open(t, cfg)
	tx := node.Begin(t.Context())
	tx.Add("a", "ledger", nil)
	must(t, tx.Decide(bounded(t)))
	receive(t, reached)
	closed := make(chan error)
	go func() { closed <- node.Close() }()
	receive(t, node.Done())
	for ctx := briefly(t); ctx.Err() == nil; time.Sleep(time.Millisecond) {
		if _, err := wal.Read(cfg.Dir, nil); !errors.Is(err, wal.ErrLocked) {
			t.Errorf("reading the log gives %v", err)
			break
		}
	}
	close(finish)
	must(t, receive(t, closed))
}

func TestRestoredDirectoryIsRefusedForGood(t *testing.T) {
	t.Parallel()
	c, d := startWithDatabase(t)
	dir, backup := c.sites["b"].config.Dir, t.TempDir()
	c.Crash("b")
	must(t, os.CopyFS(backup, os.DirFS(dir)))
	c.Restart("b")

	// The copy knows nothing of this Yes, and would sweep it as an orphan.
	c.sites["a"].hold("Prepare")
	tx := c.begin("a", "a")
	tx.Add("b", "db", nil)
	c.submit(tx)
	c.awaitYes("b")
	key := d.awaitPrepared(t)
	c.Crash("b")
	must(t, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(backup))))
	c.Restart("b")
	receive(t, c.Node("b").Done())
	expectError(t, c.Node("b").Err(), "restored from an older copy")
	c.Crash("b")
	d.await(t, "the branch to be left alone", func() bool { return d.prepared[key] })

	// Each start moves a log on, so a supervisor's restarts would in the end
	// take it past what the peers remember.
	_, err := commit.Open(c.sites["b"].config)
	expectError(t, err, "restored from an older copy", "empty")
	c.Wipe("b")
	c.Restart("b")
	d.await(t, "the new log to ask the cluster", func() bool { return d.ended[key] == "aborted" })
}

func TestSecretsRotateUnderLoad(t *testing.T) {
	t.Parallel()
	old, fresh := []byte("the old secret, "+t.TempDir()), []byte("the new secret, "+t.TempDir())
	secret := old
	c := start(t, "abc", func(cfg *commit.Config) { cfg.Secret = secret })
	expectError(t, c.Node("a").SetSecrets(nil), "empty")
	expectError(t, c.Node("a").SetSecrets(fresh, []byte("short")), "16")
	l := c.startLoad(3, "abc")
	for _, step := range [][][]byte{{old, fresh}, {fresh, old}, {fresh}} {
		for _, name := range c.names {
			must(t, c.Node(name).SetSecrets(step[0], step[1:]...))
			l.advance(t, 5)
		}
	}
	c.audit(l, "abc")
	for _, err := range l.told {
		must(t, err)
	}
	secret = fresh
	c.Restart("c")
	c.commit("c", "abc")

	stale := lone(t, newLedger(t))
	stale.Name, stale.Secret, stale.Peers = "z", old, []string{c.Node("a").Addr()}
	open(t, stale)
	eventually(t, func() error {
		return unless(c.sites["a"].logs.count("secret") > 0, "the old secret was not turned away")
	})
	if members := c.Node("a").Status().Members; len(members) != 2 {
		t.Errorf("the members are %v", members)
	}
}
