package ambient

import "testing"

// Tests with real replicas run on one machine, where hosts never differ.
func TestAddressOfAnotherHost(t *testing.T) {
	mine := door{"http", "stock", "10.0.0.2:80"}
	for name, test := range map[string]struct {
		doors []door
		want  string
	}{
		"the same target":        {[]door{{"http", "stock", "10.0.0.1:81"}, {"http", "admin", "10.0.0.1:82"}}, "10.0.0.1:81"},
		"its only server":        {[]door{{"http", "alias", "10.0.0.1:81"}, {"grpc", "stock", "10.0.0.1:82"}}, "10.0.0.1:81"},
		"one of several servers": {[]door{{"http", "a", "10.0.0.1:81"}, {"http", "b", "10.0.0.1:82"}}, "10.0.0.1:80"},
		"never called":           {nil, "10.0.0.1:80"},
		"behind a sidecar":       {[]door{{"http", "stock", "127.0.0.1:81"}}, "10.0.0.1:81"},
		"a Unix socket":          {[]door{{"http", "stock", "/run/stock.sock"}}, ""},
	} {
		if got := (place{"a", "10.0.0.1", test.doors}).addrFor(mine, "10.0.0.2"); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}
