package ambient

import (
	"context"
	"fmt"
	"testing"
)

// handling is what a second node does with a call, after a first has done work.
type handling string

const (
	passesItOn handling = "passes it on"
	servesIt   handling = "serves it"
	isDoomed   handling = "is doomed"
)

func secondCall(t *testing.T, first, second *Host, resource, target string) handling {
	origin := begin(newHost("9", nil))
	call, holder := visit(t, origin, first)
	if err := holder.Settle(first.self.Name, resource, "session"); err != nil {
		t.Fatal(err)
	}
	if !call.Answered(holder.Report()) {
		t.Fatal("the report was refused")
	}
	_, part := visitAs(t, origin, second, target)
	switch {
	case part.PassOnTo() != "":
		return passesItOn
	case part.Settle(second.self.Name, resource, "another session") != nil:
		return isDoomed
	}
	return servesIt
}

func TestAReplicaIsToldFromAShard(t *testing.T) {
	here := Identity{Data: "stock", Server: "one", Login: "shop"}
	same := &knownDatabase{here, "session"}
	pooled := &knownDatabase{identity: here}
	copied := &knownDatabase{identity: Identity{Data: "stock", Server: "two", Login: "shop"}}
	otherSchema := &knownDatabase{Identity{Data: "stock of b", Server: "one", Login: "shop"}, "session"}
	down := &knownDatabase{}
	ended := func(s *Self) { s.Pending = func(context.Context, string) bool { return false } }
	otherProgram := func(s *Self) { s.Program = "billing" }

	for name, test := range map[string]struct {
		second *Host
		want   handling
	}{
		"the same databases":              {newHost("2", databaseSet{"stock": same, "users": same}), passesItOn},
		"one more resource":               {newHost("2", databaseSet{"stock": same, "users": same, "new": copied}), passesItOn},
		"one resource less":               {newHost("2", databaseSet{"stock": same}), passesItOn},
		"a session that does not show":    {newHost("2", databaseSet{"stock": pooled, "users": pooled}), passesItOn},
		"that, and the transaction ended": {newHost("2", databaseSet{"stock": pooled, "users": pooled}, ended), isDoomed},
		"a copy of the server":            {newHost("2", databaseSet{"stock": copied, "users": same}), servesIt},
		"another schema":                  {newHost("2", databaseSet{"stock": otherSchema, "users": same}), servesIt},
		"another shard in the other one":  {newHost("2", databaseSet{"stock": same, "users": otherSchema}), servesIt},
		"another program":                 {newHost("2", databaseSet{"stock": same, "users": same}, otherProgram), servesIt},
		"a database that is down":         {newHost("2", databaseSet{"stock": down, "users": same}), isDoomed},
		"a resource in place of another":  {newHost("2", databaseSet{"stock": same, "new": same}), isDoomed},
	} {
		first := newHost("1", databaseSet{"stock": same, "users": same})
		got := secondCall(t, first, test.second, "stock", "stock")
		if got != test.want {
			t.Errorf("with %s, the second node %s, but it should be that it %s", name, got, test.want)
		}
	}
}

func TestNodesWithStoresOfTheirOwnAreReplicasOnlyUnderOneName(t *testing.T) {
	shared := &knownDatabase{Identity{Data: "users", Server: "one"}, "session"}
	resources := databaseSet{"users": shared, "shard": nil}
	for target, want := range map[string]handling{"stock": passesItOn, "another shard": isDoomed} {
		got := secondCall(t, newHost("1", resources), newHost("2", resources), "users", target)
		if got != want {
			t.Errorf("called as %q, the second node %s", target, got)
		}
	}
}

func TestReplicasWithManyTenantsKnowEachOther(t *testing.T) {
	tenants := func(count int) databaseSet {
		set := make(databaseSet)
		for i := range count {
			set[fmt.Sprint("tenant", i)] = &knownDatabase{Identity{Data: fmt.Sprint(i), Server: "one"}, "session"}
		}
		return set
	}
	for count := 490; count <= 510; count++ {
		got := secondCall(t, newHost("1", tenants(500)), newHost("2", tenants(count)), "tenant7", "stock")
		if got != passesItOn {
			t.Errorf("a replica with %d tenants %s", count, got)
		}
	}
}
