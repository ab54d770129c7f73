package replicas

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// BenchmarkLocks loses an origin and all its participants together, and times
// from just before the fault until a waiting statement has their rows. Prepared
// branches are both undecided and committed. The servers' syncs are on. The case
// "awaited" is SIGSTOP, after which a sibling's transaction waits for one of the rows too.
func BenchmarkLocks(b *testing.B) {
	isolated := isolate()
	var servers []*sqltest.Server
	for _, k := range installed(b) {
		servers = append(servers, sqltest.Start(b, k))
	}
	for _, fault := range []string{"SIGKILL", "SIGSTOP", "awaited", "cut"} {
		b.Run(fault, func(b *testing.B) {
			var prefix []string
			if fault == "cut" {
				if isolated != nil {
					b.Skip(isolated)
				}
				prefix = []string{"setpriv", "--regid", victimGroup, "--keep-groups"}
			}
			c := start(b, servers...)
			c.sweep = 0
			siblings := c.staff(c.books...)
			times := make(map[string][]time.Duration)
			for b.Loop() {
				if fault == "cut" {
					c.nft(markVictims)
				}
				var victims []*member
				for _, book := range c.books {
					victims = append(victims, c.launch(book, prefix...))
				}
				strike := c.striker(fault, victims)
				var waiting sync.WaitGroup
				strikeAndWait := func() {
					strike()
					if fault == "awaited" {
						x := c.newTransfer(siblings[0], order{Interactive: true, Account: 4}, siblings...)
						waiting.Go(func() { c.send(x) })
					}
				}
				for name, took := range c.timeLocks(victims, strikeAndWait) {
					times[name] = append(times[name], took)
				}
				waiting.Wait()
				kill(victims...)
				if fault == "cut" {
					c.nft("delete table ip faults")
				}
				c.awaitTidy()
			}
			c.audit()
			b.ReportMetric(0, "ns/op") // which would mislead
			for name, all := range times {
				slices.Sort(all)
				b.ReportMetric(all[len(all)/2].Seconds()*1000, name+"-median-ms")
				b.ReportMetric(all[len(all)-1].Seconds()*1000, name+"-worst-ms")
			}
		})
	}
}

func (c *cluster) striker(fault string, victims []*member) func() {
	switch fault {
	case "SIGKILL":
		return func() { kill(victims...) }
	case "SIGSTOP", "awaited":
		return func() {
			for _, m := range victims {
				m.Pause()
			}
		}
	}
	script := "add rule ip faults in ct mark 1 drop"
	for _, m := range victims {
		s, err := get[status](c, m, "status")
		c.must(err)
		_, port, _ := net.SplitHostPort(s.Self.Addr)
		script += "\nadd rule ip faults in meta l4proto { tcp, udp } th dport " + port + " drop"
	}
	return func() { c.nft(script) }
}

// timeLocks returns how long each book's rows stay locked after a fault.
func (c *cluster) timeLocks(victims []*member, strike func()) map[string]time.Duration {
	c.awaitWhole()
	c.commitOne(victims[0], order{Wait: true}, victims...)
	doom(c.strand(heldAt(prepared, decided, working), victims[:1], victims...), victims)

	var mu sync.Mutex
	var waiters sync.WaitGroup
	freed := make(map[string]time.Time)
	for _, b := range c.books {
		for state, accounts := range map[string]string{"prepared": "0, 1, 2, 3", "unprepared": "4, 5"} {
			conn, err := b.Conn(c.t.Context())
			c.must(err)
			waiters.Go(func() {
				defer conn.Close() //nolint:errcheck // it has changed nothing
				if _, err := conn.ExecContext(c.t.Context(), "UPDATE accounts SET balance = balance WHERE id IN ("+accounts+")"); err != nil {
					c.t.Error(err)
				}
				at := time.Now()
				mu.Lock()
				defer mu.Unlock()
				freed[b.resource+"-"+state] = at
			})
		}
		if b.unlocked() == nil {
			c.t.Fatalf("%s has no lock before the fault", b.resource)
		}
	}
	began := time.Now()
	strike()
	waiters.Wait()
	times := make(map[string]time.Duration)
	for name, at := range freed {
		times[name] = at.Sub(began)
		if at.Before(began) {
			c.t.Fatalf("the rows of %s were free before the fault", name)
		}
	}
	return times
}

// Every process is on loopback, so a cut knows its victims' connections, to the
// databases too, by the group that they run as. Packets vanish as they arrive,
// so that no sender gets an error.
const (
	victimGroup = "64123"
	markVictims = `table ip faults {
		chain out { type filter hook output priority 0; meta skgid ` + victimGroup + ` ct mark set 1; }
		chain in { type filter hook input priority 0; }
	}`
)

// isolate returns nil if this process was started in a new network namespace,
// whose loopback it then brings up. Packets are dropped nowhere else.
var isolate = sync.OnceValue(func() error {
	all, err := net.Interfaces()
	if err != nil || os.Geteuid() != 0 || slices.ContainsFunc(all, func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }) {
		return errors.New("a cut needs root, nftables and a network namespace of its own: use go test -exec 'unshare --net'")
	}
	return exec.Command("ip", "link", "set", "lo", "up").Run()
})

func (c *cluster) nft(script string) {
	c.t.Helper()
	cmd := exec.Command("nft", "-f", "-")
	cmd.Stdin = strings.NewReader(script + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		c.t.Fatalf("nft: %v: %s", err, out)
	}
}
