package gossip

import (
	"encoding/hex"
	"net/netip"
	"os"
	"strings"
	"testing"
)

func TestVersion2Bytes(t *testing.T) {
	text, err := os.ReadFile("testdata/version2.txt")
	if err != nil {
		t.Fatal(err)
	}
	want := map[string]string{}
	for line := range strings.Lines(string(text)) {
		fields := strings.Fields(line)
		want[fields[0]] = strings.Join(fields[1:], "")
	}
	p := profile{Member: Member{Name: "a", Addr: "h:1", Boot: 2, Card: "card"}, at: netip.MustParseAddrPort("127.0.0.1:1"), serial: 3}
	closed := p
	p.Ephemeral, closed.closed = true, true
	for name, got := range map[string][]byte{
		"name": []byte(gossipName(p.Member)), "meta": p.meta(), "closed": closed.meta(),
		"profile": profileNotice(p, 7), "obituary": appendBoot([]byte{noticeDeaths}, p.Member),
	} {
		if hex.EncodeToString(got) != want[name] {
			t.Errorf("%s is written as %x, want %s", name, got, want[name])
		}
	}
	if noticeAlert != 3 {
		t.Error("the alert of version 3 has changed its byte")
	}
	for _, p := range []profile{p, closed} {
		if got, asked, ok := parseProfileNotice(profileNotice(p, 7)[1:]); !ok || got != p || asked != 7 {
			t.Errorf("%+v is read as %+v", p, got)
		}
	}
}
