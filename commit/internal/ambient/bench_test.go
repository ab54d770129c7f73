package ambient

import "testing"

// BenchmarkCall times all that a call costs in this package, at both of its ends.
func BenchmarkCall(b *testing.B) {
	host := func(name, resource string) *Host {
		return newHost(name, databaseSet{resource: {identity: Identity{Data: resource, Server: name, Login: "shop"}}})
	}
	orders := host("1", "orders")
	stock := host("2", "stock")
	b.ReportAllocs()
	for b.Loop() {
		origin := begin(orders)
		_ = origin.Settle("1", "orders", "session")
		call, _ := origin.Call(b.Context(), "stock")
		callee, err := stock.Join(b.Context(), call.Ticket, "http", "10.0.0.2:80")
		if err != nil {
			b.Fatal(err)
		}
		_ = callee.Settle("2", "stock", "session")
		if !call.Answered(callee.Report()) {
			b.Fatal("the report was refused")
		}
	}
}
