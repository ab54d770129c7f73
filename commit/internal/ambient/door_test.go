package ambient

import "testing"

// Tests with real replicas run on one machine, where hosts never differ.
func TestAddressOfAnotherHost(t *testing.T) {
	by := door{"http", "stock", "10.0.0.2:80"}
	advertising := func(addrs ...string) (doors []door) {
		for _, addr := range addrs {
			doors = append(doors, door{Transport: advertised + "http", Addr: addr})
		}
		return doors
	}
	for name, test := range map[string]struct {
		theirs, mine []door
		want         route
	}{
		"the same target":        {theirs: []door{{"http", "stock", "10.0.0.1:81"}, {"http", "admin", "10.0.0.1:82"}}, want: route{addr: "10.0.0.1:81"}},
		"only another target":    {theirs: []door{{"http", "admin", "10.0.0.1:81"}, {"grpc", "stock", "10.0.0.1:82"}}, want: route{addr: "10.0.0.1:80"}},
		"one of several servers": {theirs: []door{{"http", "a", "10.0.0.1:81"}, {"http", "b", "10.0.0.1:82"}}, want: route{addr: "10.0.0.1:80"}},
		"never called":           {want: route{addr: "10.0.0.1:80"}},
		"behind a sidecar":       {theirs: []door{{"http", "stock", "127.0.0.1:81"}}, want: route{addr: "10.0.0.1:81"}},
		"a Unix socket":          {theirs: []door{{"http", "stock", "/run/stock.sock"}}},
		"its advertised server":  {advertising("10.0.0.1:3001"), advertising(by.Addr), route{addr: "10.0.0.1:3001"}},
		"the second of two":      {advertising("10.0.0.1:1", "10.0.0.1:2"), advertising("10.0.0.2:9", by.Addr), route{"10.0.0.1:2", true}},
	} {
		holder := home{node: "a", host: "10.0.0.1", doors: test.theirs}
		got := holder.routeFrom(home{node: "b", host: "10.0.0.2", doors: test.mine}, by, "http")
		if got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}
