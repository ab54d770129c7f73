package roster

import (
	"fmt"
	"testing"

	"github.com/nbac/nbac/internal/protocol/txn"
)

func tenants(prefix string, count int) Offers {
	var list []Offer
	for i := range count {
		name := fmt.Sprint(prefix, i)
		list = append(list, Serves(name), Adopts(name))
	}
	return Offering(list...)
}

func TestOffersAreRightAtAnySize(t *testing.T) {
	for _, count := range []int{1, 32, 33, 500, 5000} {
		offers := tenants("tenant-", count)
		short := offers.Short()
		for i := range count {
			name := fmt.Sprint("tenant-", i)
			if !offers.Welcomes(name) || !short.Has(Serves(name)) || !short.Has(Adopts(name)) {
				t.Fatalf("the offers of %d resources deny %s", count, name)
			}
		}
		for i := range 20000 {
			name := fmt.Sprint("other-", i)
			if offers.Welcomes(name) || short.Welcomes(name) {
				t.Fatalf("the offers of %d resources claim %s", count, name)
			}
		}
		if len(short) > 256 || short.Crowded() != (count >= 500) {
			t.Errorf("the short form of %d resources has %d bytes, and is crowded: %t", count, len(short), short.Crowded())
		}
	}
}

func TestACrowdedMemberIsTheLastResort(t *testing.T) {
	r := New(Config{Self: txn.Member{Name: "self", Log: 100}})
	meet := func(log uint64, wire uint8, offers Offers) {
		r.Set(Peer{Member: txn.Member{Name: fmt.Sprint("r", log), Log: log, Boot: log}, Wire: wire, Offers: offers}, 0)
	}
	expect := func(resource, want string) {
		t.Helper()
		for range 4 {
			if p, _ := r.Server(resource); p.Name != want {
				t.Fatalf("%s went to %q, want %q", resource, p.Name, want)
			}
		}
	}
	meet(1, 2, tenants("old-", 2000).Short())
	meet(2, 3, tenants("new-", 2000).Short())
	expect("new-7", "") // The long form has yet to come.
	meet(2, 3, tenants("new-", 2000))
	expect("new-7", "r2")
	expect("old-7", "r1")

	meet(3, 3, Offering(Serves("new-7"), Retires("new-7")))
	expect("new-7", "r2")
}
