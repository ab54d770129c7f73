package commit

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"net"
	"runtime/debug"
	"slices"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// attachment lets the library's other packages find a node's ambient.Host.
type attachment = ambient.Attachment

// host returns what the node keeps for the transactions that contexts carry.
func (n *Node) host() *ambient.Host {
	n.ambient.Introduce(func() ambient.Self {
		host, _, _ := net.SplitHostPort(n.Addr())
		return ambient.Self{
			Name: n.Name(), Cluster: n.cfg.Cluster, Host: host, Program: program,
			Resources: n.loop.currentResources, ReleasedKey: n.releasedKey, Pending: n.stillPending,
		}
	})
	return &n.ambient
}

// program is the import path of the main package, which replicas have in common.
var program = func() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}
	return info.Path
}()

// identifier is a SQL resource, as services that speak version 1 of tickets know
// it. They do not look inside a resource that a user has wrapped, so neither does this.
type identifier interface {
	Identity(context.Context) string
}

// releasedKey is the name by which those services know their replicas. It must
// stay as it is for as long as they may run beside this release.
func (n *Node) releasedKey() string {
	text := []byte(program)
	for _, name := range slices.Sorted(maps.Keys(n.cfg.Resources)) {
		if name == NoOp {
			continue
		}
		var identity string
		if db, ok := n.cfg.Resources[name].(identifier); ok {
			identity = db.Identity(n.loop.ctx)
		}
		text = fmt.Appendf(text, " %q %q", name, identity)
	}
	sum := sha256.Sum256(text)
	return fmt.Sprintf("%x", sum[:8])
}

const (
	// pendingWait bounds the question of stillPending, for which a call is kept waiting.
	pendingWait = 2 * time.Second

	// pendingPause is how soon it is asked again, if nobody knows.
	pendingPause = 50 * time.Millisecond
)

// stillPending reports whether some member says that a transaction is undecided.
func (n *Node) stillPending(ctx context.Context, tx string) bool {
	id, err := ParseID(tx)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, pendingWait)
	defer cancel()
	for {
		r, err := n.loop.query(ctx, id, protocol.ForWork)
		if err != nil || r.Verdict.Outcome != protocol.Unknown {
			return err == nil && r.Verdict.Outcome == protocol.Pending
		}
		// Only the origin knows of a transaction that is running, and it may be news to gossip.
		if !sleep(ctx, pendingPause) {
			return false
		}
	}
}
