package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// site is three nodes in this process, each with its HTTP server.
type site struct {
	*integration.Cluster
	shards  shards
	stores  map[string]*store
	a, b, c string // URLs
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{stores: make(map[string]*store)}
	servers := make(map[string]*httptest.Server)
	var list []string
	for _, name := range []string{"a", "b", "c"} {
		servers[name] = httptest.NewUnstartedServer(nil)
		list = append(list, name+"="+servers[name].Listener.Addr().String())
	}
	var err error
	s.shards, err = parseShards(strings.Join(list, ","))
	check(t, err)
	s.Cluster = integration.Start(t, integration.Options{
		Resources: func(node, dir string) (_ map[string]commit.Resource, err error) {
			s.stores[node], err = openShard(dir, s.shards.layout())
			return map[string]commit.Resource{resourceName: s.stores[node]}, err
		},
	})
	for name, server := range servers {
		server.Config.Handler = newAPI(s.Node(name), s.stores[name], s.shards).handler(http.NewServeMux())
		server.Start()
		t.Cleanup(server.Close)
	}
	s.a = servers["a"].URL
	s.b = servers["b"].URL
	s.c = servers["c"].URL
	return s
}

// keyOn returns a key that a node owns.
func (s shards) keyOn(node string) string {
	for i := 0; ; i++ {
		key := fmt.Sprint("k", i)
		if s.owner(key) == node {
			return key
		}
	}
}

func TestAnyKeyAndValue(t *testing.T) {
	s := newSite(t)
	keys := []string{
		"", "a", "a/", "/a", "a/b", "a//b", "/", "//", ".", "..", "a/./b", "a/../b", "../txn", "%", "%2F", "100%25",
		"a b", "a+b", "?x=1", "#", "\x00", "\r\n", `"\`, "ключ/鍵/🔑", "\ufffd", strings.Repeat("é", maxKey/2),
	}
	for i, key := range keys {
		// Slashes and dots go as they are here, and escaped when read.
		path := "/keys/" + strings.ReplaceAll(url.PathEscape(key), "%2F", "/")
		send("GET", s.a+path, "").want(t, 404, "no such key")
		send("PUT", s.a+path, strconv.Itoa(i)).want(t, 200, `"committed"`)
	}
	for i, key := range keys {
		path := "/keys/" + url.PathEscape(key)
		for _, node := range []string{s.a, s.b, s.c} {
			send("GET", node+path, "").is(t, strconv.Itoa(i))
		}
		quoted, _ := json.Marshal(key)
		send("POST", s.b+"/txn", fmt.Sprintf(`{"if": {%s: "%d"}, "put": {%[1]s: ""}}`, quoted, i)).want(t, 200, `"committed"`)
		send("GET", s.c+path, "").is(t, "")
		send("DELETE", s.c+path, "").want(t, 200, `"committed"`)
		send("GET", s.b+path, "").want(t, 404, "no such key")
	}
	for _, v := range []string{"", "\xff\x00<script>", strings.Repeat("\xfe", maxBody)} {
		path := "/keys/" + s.shards.keyOn("c")
		send("PUT", s.a+path, v).want(t, 200, `"committed"`)
		send("GET", s.b+path, "").is(t, v)
	}
}

func TestTransactions(t *testing.T) {
	s := newSite(t)
	names := strings.NewReplacer("X", s.shards.keyOn("a"), "Y", s.shards.keyOn("b"), "Z", s.shards.keyOn("c"))
	for _, step := range []struct{ body, reason, after string }{
		{`{}`, "", "- - -"},
		{`{"if": {"X": null}, "put": {"X": "1", "Y": "", "Z": "3"}}`, "", "1  3"},
		{`{"if": {"X": null}, "put": {"Y": "no", "Z": "no"}}`, `condition failed on key "X"`, "1  3"},
		{`{"if": {"X": "1", "Y": null}, "delete": ["Z"]}`, `condition failed on key "Y"`, "1  3"},
		{`{"if": {"X": "1", "Y": ""}, "put": {"X": "\ud83d\udd11\\ud800"}, "delete": ["Z"]}`, "", `🔑\ud800  -`},
		{`{"if": {"Z": ""}}`, `condition failed on key "Z"`, `🔑\ud800  -`},
	} {
		status := 200
		outcome := "committed"
		if step.reason != "" {
			status = 409
			outcome = "aborted"
		}
		var r result
		check(t, json.Unmarshal([]byte(send("POST", s.a+"/txn", names.Replace(step.body)).want(t, status, "").body), &r))
		if r.Outcome != outcome || !strings.Contains(r.Reason, names.Replace(step.reason)) {
			t.Fatalf("%s: got %+v", step.body, r)
		}
		send("GET", s.c+"/txn/"+r.ID.String(), "").is(t, fmt.Sprintf(`{"id":"%v","outcome":"%s"}`+"\n", r.ID, outcome))
		var values []string
		for _, key := range []string{"X", "Y", "Z"} {
			a := send("GET", s.b+"/keys/"+names.Replace(key), "")
			if a.status == http.StatusNotFound {
				a.body = "-"
			}
			values = append(values, a.body)
		}
		got := strings.Join(values, " ")
		if got != step.after {
			t.Fatalf("after %s: got %q, want %q", step.body, got, step.after)
		}
	}
	send("GET", s.a+"/txn/123456789abcdef1-1", "").want(t, 200, `"unknown"`)
}

func TestBadRequests(t *testing.T) {
	s := newSite(t)
	many := make(map[string]string)
	for i := range maxKeys + 1 {
		many[strconv.Itoa(i)] = ""
	}
	tooMany, _ := json.Marshal(map[string]map[string]string{"put": many})
	for _, c := range []struct {
		body   string
		status int
		cause  string
	}{
		{``, 400, "not JSON"},
		{`{"put": {"k": "v"}`, 400, "not JSON"},
		{`{"put": {"k": "v"}} {}`, 400, "not JSON"},
		{`null`, 400, "must be an object"},
		{`{"put": {"k": "v"}, "iff": {}}`, 400, `unknown field \"iff\"`},
		{`{"PUT": {"k": "v"}}`, 400, "unknown field"},
		{`{"if": null, "put": {"k": "v"}}`, 400, "must be an object"},
		{`{"put": {"k": null}}`, 400, "must be a string"},
		{`{"put": {"k": 1e999}}`, 400, "must be a string"},
		{`{"if": {"k": {"a": "b"}}}`, 400, "must be a string"},
		{`{"delete": [null]}`, 400, "array of strings"},
		{`{"delete": "k"}`, 400, "array of strings"},
		{`{"if": {"k": "x", "k": null}, "put": {"k": "v"}}`, 400, "given twice"},
		{`{"put": {"k": "v"}, "delete": ["k"]}`, 400, "given twice"},
		{"{\"put\": {\"k\": \"\xff\"}}", 400, "not UTF-8"},
		{`{"put": {"k": "\uD800x"}}`, 400, "surrogate"},
		{`{"put": {"` + strings.Repeat("k", maxKey+1) + `": "v"}}`, 413, "a key has"},
		{`{"put": {"k": "` + strings.Repeat("v", maxBody) + `"}}`, 413, "the body"},
		{string(tooMany), 413, "1000 keys"},
	} {
		send("POST", s.a+"/txn", c.body).want(t, c.status, c.cause)
	}
	send("PUT", s.a+"/keys/k", strings.Repeat("v", maxBody+1)).want(t, 413, "the body")
	send("PUT", s.a+"/keys/%ff", "v").want(t, 400, "not UTF-8")
	send("GET", s.a+"/keys/"+strings.Repeat("k", maxKey+1), "").want(t, 413, "a key has")
	send("POST", s.a+"/keys/k", "v").want(t, 405, "POST")
	send("GET", s.a+"/txn/nonsense", "").want(t, 400, "nonsense")
	send("GET", s.a+"/keys/k", "").want(t, 404, "no such key")
}

// Clients on every node fight over one counter that is kept on all three shards.
func TestContention(t *testing.T) {
	s := newSite(t)
	x := s.shards.keyOn("a")
	y := s.shards.keyOn("b")
	z := s.shards.keyOn("c")
	all := func(v int) string { return fmt.Sprintf(`{%q: "%d", %q: "%[2]d", %[4]q: "%[2]d"}`, x, v, y, z) }
	send("POST", s.a+"/txn", `{"put": `+all(0)+`}`).want(t, 200, "")
	const each = 10
	nodes := []string{s.a, s.b, s.c, s.a, s.b, s.c}
	var clients sync.WaitGroup
	for _, node := range nodes {
		clients.Go(func() {
			for won := 0; won < each; {
				v, _ := strconv.Atoi(send("GET", node+"/keys/"+x, "").body)
				a := send("POST", node+"/txn", `{"if": `+all(v)+`, "put": `+all(v+1)+`}`)
				switch a.status {
				case http.StatusOK:
					won++
				case http.StatusConflict:
				default:
					t.Errorf("got %d %s", a.status, a.body)
					return
				}
			}
		})
	}
	clients.Wait()
	send("POST", s.a+"/txn", `{"if": `+all(each*len(nodes))+`}`).want(t, 200, "")
	for name, store := range s.stores {
		proctest.Eventually(t, func() error {
			if n, err := countMarks(store); n > 0 || err != nil {
				return fmt.Errorf("node %s keeps %d applied marks (%w)", name, n, err)
			}
			return nil
		})
	}
}

func TestInDoubtIsResolvedByID(t *testing.T) {
	s := newSite(t)
	x := s.shards.keyOn("a")
	y := s.shards.keyOn("b")
	// A lock on y keeps b from voting until a has been cut off.
	check(t, s.stores["b"].Prepare(t.Context(), branch("lock", change{Layout: s.shards.layout(), Alone: true, Set: map[string]value{y: nil}})))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	w := httptest.NewRecorder()
	done := make(chan struct{})
	go func() {
		defer close(done)
		body := strings.NewReader(fmt.Sprintf(`{"put": {%q: "1", %q: "1"}}`, x, y))
		newAPI(s.Node("a"), s.stores["a"], s.shards).postTxn(w, httptest.NewRequestWithContext(ctx, "POST", "/txn", body))
	}()
	for s.Node("a").Status().InDoubt == 0 {
		time.Sleep(time.Millisecond)
	}
	s.Partition("a")
	cancel()
	<-done
	var r result
	check(t, json.Unmarshal(w.Body.Bytes(), &r))
	if w.Code != http.StatusGatewayTimeout || r.Outcome != "in-doubt" {
		t.Fatalf("got %d %+v", w.Code, r)
	}
	s.Heal()
	got := s.Outcome(r.ID)
	if got != commit.Aborted {
		t.Fatalf("it is %v, though b never had its lock", got)
	}
	send("GET", s.c+"/txn/"+r.ID.String(), "").want(t, 200, `"aborted"`)
	send("GET", s.c+"/keys/"+x, "").want(t, 404, "no such key")
}

// A node with other --shards must neither misplace a key nor call one absent.
func TestWrongShards(t *testing.T) {
	s := newSite(t)
	stranger := httptest.NewServer(http.NotFoundHandler())
	defer stranger.Close()
	at := func(b string) (url, key string) {
		wrong, err := parseShards("a=" + s.shards.addr["a"] + ",b=" + b)
		check(t, err)
		server := httptest.NewServer(newAPI(s.Node("a"), s.stores["a"], wrong).handler(http.NewServeMux()))
		t.Cleanup(server.Close)
		return server.URL, wrong.keyOn("b")
	}
	node, key := at(s.shards.addr["b"])
	send("PUT", node+"/keys/"+key, "v").want(t, 409, "the origin has the shards")
	send("GET", node+"/keys/"+key, "").want(t, 503, "disagrees")
	node, key = at(stranger.Listener.Addr().String())
	send("GET", node+"/keys/"+key, "").want(t, 503, "not a kv node")
}
