package ambient

import (
	"context"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// kinship is what a node finds that it is to a home.
type kinship uint8

const (
	// stranger is another service, or another shard of this one. It serves the call itself.
	stranger kinship = iota

	// uncertain may be a replica. It serves the call itself too, since a call that
	// ran on another shard would commit in the wrong place. But it must keep out of
	// the resources in which the home holds work, whose writes it would miss.
	uncertain

	// replica passes the call on, once it knows that the transaction is still running.
	replica

	// provenReplica has seen the home's session in its own database. So the home is
	// alive, and its address is still its own.
	provenReplica
)

// evidenceWait bounds the questions that one call puts to this node's databases.
const evidenceWait = time.Second

// kinshipTo judges a home, for a call that came by a door.
func (h *Host) kinshipTo(ctx context.Context, key string, theirs home, by door) kinship {
	if theirs.profile == nil {
		// A home that speaks version 1 has said nothing but its key.
		if key == h.resourceList().releasedKey {
			return replica
		}
		return stranger
	}
	mine := h.profile(theirs.profile)
	l := compare(theirs.profile, mine)
	if !l.related {
		return stranger
	}

	// Shards can differ in nothing but their logins or their resources' names, and
	// so can replicas. Callers, though, know replicas by one name.
	_, sameTarget := theirs.doorFor(by)
	if (l.otherLogin || l.otherNames) && !sameTarget {
		return stranger
	}
	found := h.weighDatabases(ctx, theirs.profile, mine)
	if l.otherNames || !sameTarget && h.hasOtherStoreOf(theirs.profile) {
		return min(found, uncertain)
	}
	return found
}

// hasOtherStoreOf reports whether this node and another both have a resource that is
// no SQL database. It gives no evidence, and may be all that makes them shards.
func (h *Host) hasOtherStoreOf(theirs *profile) bool {
	names := h.resourceList().names
	return slices.ContainsFunc(theirs.entries, func(e entry) bool {
		resource, common := names[e.name]
		return common && resource != protocol.NoOp && h.database(resource) == nil
	})
}

// weighDatabases goes through the resources that two related nodes have in
// common. One that is not shared outweighs any number that are.
func (h *Host) weighDatabases(ctx context.Context, theirs, mine *profile) kinship {
	ctx, cancel := context.WithTimeout(ctx, evidenceWait)
	defer cancel()
	names := h.resourceList().names
	found := replica
	for _, their := range theirs.entries {
		my, common := mine.find(their.name)
		db := h.database(names[their.name])
		if !common || db == nil {
			continue
		}
		switch weighDatabase(ctx, db, their, my) {
		case stranger:
			return stranger
		case uncertain:
			found = uncertain
		case provenReplica:
			if found == replica {
				found = provenReplica
			}
		}
	}
	return found
}

// weighDatabase says what one resource suggests.
func weighDatabase(ctx context.Context, db Database, their, my entry) kinship {
	holdsWork := their.session != ""
	if their.data == "" && !holdsWork {
		// The home cannot reach this database. That tells nothing if neither can.
		if my.data == "" {
			return replica
		}
		return uncertain
	}
	if !holdsWork && my.data == "" {
		db.RefreshIdentity() // A database that is down must not hold up work on another.
		return uncertain
	}

	// What this node last heard may date from before a restart or a failover.
	if my.server != their.server {
		identity, err := db.AskIdentity(ctx)
		if err != nil {
			return uncertain
		}
		my = newEntry("", identity)
	}
	if their.data == "" {
		return uncertain
	}
	if my.data != their.data {
		return stranger
	}

	if holdsWork {
		shown, err := db.Shows(ctx, their.session)
		if err != nil {
			return uncertain
		}
		if shown {
			return provenReplica
		}
	}
	switch {
	case my.server == their.server:
		return replica
	case their.stale && !holdsWork:
		return uncertain // The home has asked again, and will know at the next try.
	}
	return stranger
}
