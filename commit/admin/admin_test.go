package admin_test

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/admin"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

const token = "the-token-of-these-tests"

// site is a handler on a real socket, under /admin/.
type site struct {
	t   *testing.T
	url string
}

func serve(t *testing.T, node *commit.Node, o admin.Options) site {
	server := httptest.NewServer(http.StripPrefix("/admin", admin.Handler(node, o)))
	t.Cleanup(server.Close)
	return site{t, server.URL + "/admin"}
}

type headers map[string]string

var bearer = headers{"Authorization": "Bearer " + token}

// do sends a request such as "GET /status". No answer may hold a payload or the token.
func (s site) do(request, body string, h headers) (code int, answer string) {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(s.t.Context(), method, s.url+path, strings.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	for name, value := range h {
		r.Header.Set(name, value)
	}
	r.Host = h["Host"]
	response, err := http.DefaultTransport.RoundTrip(r)
	if err != nil {
		s.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		s.t.Fatal(err)
	}
	answer = string(text)
	if strings.Contains(answer, puppet.Payload) || strings.Contains(answer, token) {
		s.t.Errorf("%s gives away a payload or the token: %s", request, answer)
	}
	return response.StatusCode, answer
}

func (s site) check(request, body string, h headers, code int, text string) error {
	s.t.Helper()
	got, answer := s.do(request, body, h)
	if got != code || !strings.Contains(answer, text) {
		return fmt.Errorf("%s %.80s with %v: got %d %s, want %d with %s", request, body, h, got, answer, code, text)
	}
	return nil
}

func (s site) want(request, body string, h headers, code int, text string) {
	s.t.Helper()
	if err := s.check(request, body, h, code, text); err != nil {
		s.t.Error(err)
	}
}

func (s site) await(request string, code int, text string) {
	s.t.Helper()
	proctest.Eventually(s.t, func() error { return s.check(request, "", nil, code, text) })
}

// shape adds the path and type of each value in a JSON document to a set.
func shape(set map[string]bool, path string, v any) {
	switch v := v.(type) {
	case map[string]any:
		for key, field := range v {
			shape(set, path+"."+key, field)
		}
	case []any:
		set[path+" list"] = true
		for _, item := range v {
			shape(set, path+"[]", item)
		}
	default:
		set[fmt.Sprintf("%s %T", path, v)] = true
	}
}

// One story passes through every route. Scripts rely on the answers' fields, so they are pinned.
func TestALostMajorityIsSeenForcedAndEvicted(t *testing.T) {
	t.Parallel()
	c := integration.Start(t, integration.Options{Resources: puppet.Cast{
		"a": {"orders": puppet.Resource{}}, "b": {"stock": puppet.Resource{OnPrepare: puppet.Until(nil)}},
	}.Open})
	s := serve(t, c.Node("a"), admin.Options{Token: token})
	fields := make(map[string]bool)
	pin := func(name, request, body, text string) {
		t.Helper()
		code, answer := s.do(request, body, bearer)
		var v any
		if err := json.Unmarshal([]byte(answer), &v); err != nil || code != http.StatusOK || !strings.Contains(answer, text) {
			t.Fatalf("%s: got %d %s, %v; want %s", request, code, answer, err, text)
		}
		shape(fields, name, v)
	}
	s.await("GET /ready", 200, `"ready":true`)
	pin("ready", "GET /ready", "", "")
	pin("probe", "POST /probe", `{"members":["a","b","c"]}`, `"outcome":"committed"`)
	id := puppet.Launch(t, c.Node("a"), []string{"a"}, "a/orders", "b/stock")
	tx := "/txns/" + id.String()
	pin("status", "GET /status", "", `"phase":"voting"`)
	s.want("POST "+tx+"/force", `{"outcome":"aborted","reason":"impatience"}`, bearer, 409, "a majority of its deciders can be reached")
	s.want("POST /evict", `{"name":"b"}`, bearer, 409, "is down")

	c.Crash("b", "c")
	s.await("GET /ready", 503, "too few members")
	s.want("GET /status", "", nil, 200, `"ready":false,"not_ready":"commit: node \"a\" is not ready`)
	pin("probe", "POST /probe", `{"members":["a","b"]}`, `"outcome":"aborted","cause":"suspected","node":"b"`)
	pin("evidence", "GET "+tx, "", `"unreachable":["b","c"]`)
	pin("outcome", "GET "+tx+"/outcome", "", `"pending"`)
	s.want("GET /txns/0000000000000001-1/outcome", "", nil, 503, "cannot be reached")
	s.want("POST "+tx+"/force", `{"outcome":"committed","reason":"hope"}`, bearer, 409, "no evidence")
	pin("force", "POST "+tx+"/force", `{"outcome":"aborted","reason":"fire"}`, `"aborted"`)
	s.await("GET "+tx, 200, `"outcome":"aborted","cause":"forced"`)
	s.want("POST /release", `{"name":"b"}`, bearer, 409, "has been evicted")
	pin("evict", "POST /evict", `{"name":"b"}`, `"b"`)
	pin("status", "GET /status", "", `"released":false`)
	pin("release", "POST /release", `{"name":"b"}`, `"b"`)
	pin("status", "GET /status", "", `"released":true`)

	c.Crash("a")
	s.want("GET /status", "", nil, 503, "closed")
	s.want("GET /ready", "", nil, 503, "closed")
	s.want("POST /evict", `{"name":"c"}`, bearer, 503, "closed")

	got := strings.Join(slices.Sorted(maps.Keys(fields)), "\n") + "\n"
	if *update {
		_ = os.WriteFile("testdata/fields.txt", []byte(got), 0o600) // the comparison shows a failure
	}
	if want, err := os.ReadFile("testdata/fields.txt"); got != strings.ReplaceAll(string(want), "\r", "") {
		t.Errorf("the answers' fields differ from testdata/fields.txt (%v); if they only grew, run with -update:\n%s", err, got)
	}
}

const orphanKey, orphanID = "nbac-b1-5f3a09c2d4e6b871-2a-0", "5f3a09c2d4e6b871-42"

func reportOrphansSoon(cfg *commit.Config) { cfg.VoteTimeout = 500 * time.Millisecond }

func TestEveryRouteTakesAKey(t *testing.T) {
	t.Parallel()
	db := new(puppet.Database)
	db.Hold(orphanKey)
	c := integration.Start(t, integration.Options{Resources: puppet.Cast{"a": {"db": db.Open(puppet.Resource{})}}.Open, Configure: reportOrphansSoon})
	s := serve(t, c.Node("a"), admin.Options{Token: token})
	s.await("GET /status", 200, `"orphans":["`+orphanKey+`"],"orphaned":[{"id":"`+orphanID+`","key":"`+orphanKey+`"}]`)
	s.want("POST /txns/"+orphanKey+"/force", `{"outcome":"aborted","reason":"looked"}`, bearer, 200, orphanID)
	s.await("GET /status", 200, `"orphans":[],"orphaned":[]`)
	for _, listed := range []string{orphanKey + ".0123456789abcdef", "'" + orphanKey + "','0123',1851941219", " " + orphanKey + "\n"} {
		s.want("GET /txns/"+url.PathEscape(listed), "", nil, 200, `"outcome":"aborted","cause":"forced"`)
		s.want("GET /txns/"+url.PathEscape(listed)+"/outcome", "", nil, 200, `{"id":"`+orphanID+`","outcome":"aborted"}`)
	}
}

func alone(t *testing.T) *commit.Node {
	return integration.Start(t, integration.Options{Nodes: []string{"a"}}).Node("a")
}

var acts = []string{"POST /evict", "POST /release", "POST /probe", "POST /txns/0000000000000001-1/force"}

func TestActsNeedTheToken(t *testing.T) {
	t.Parallel()
	node := alone(t)
	readOnly := serve(t, node, admin.Options{})
	guarded := serve(t, node, admin.Options{Token: token})
	for _, act := range acts {
		for _, shown := range []string{"", "Bearer ", "Bearer", "Bearer " + token[1:], "Bearer " + token + "x", "Basic " + token, token} {
			readOnly.want(act, "{}", headers{"Authorization": shown}, 403, "read-only")
			guarded.want(act, "{}", headers{"Authorization": shown}, 401, "missing or wrong")
		}
		readOnly.want(act, "{}", bearer, 403, "read-only")
		guarded.want(act, "{}", bearer, 400, "") // past the guard
		guarded.want(strings.Replace(act, "POST", "GET", 1), "", bearer, 405, `{"error":`)
	}
	readOnly.want("GET /status", "", nil, 200, `"name":"a"`)
}

func TestOtherSitesAreRefused(t *testing.T) {
	t.Parallel()
	s := serve(t, alone(t), admin.Options{Token: token, Hosts: []string{"proxy.test"}})
	for _, from := range []headers{{"Sec-Fetch-Site": "cross-site"}, {"Sec-Fetch-Site": "same-site"}, {"Origin": "http://other.test"}, {"Origin": "null"}} {
		maps.Copy(from, bearer)
		for _, act := range acts {
			s.want(act, "{}", from, 403, "other sites")
		}
	}
	for host, code := range map[string]int{"other.test": 403, "localhost.other.test:80": 403, "LocalHost:1": 200, "[::1]:1": 200, "Proxy.test": 200} {
		s.want("GET /status", "", headers{"Host": host}, code, "")
	}
	s.want("GET /status", "", headers{"Host": "other.test", "Authorization": "Bearer " + token}, 200, "")
}

func TestBadRequestsAreToldWhy(t *testing.T) {
	t.Parallel()
	s := serve(t, alone(t), admin.Options{Token: token})
	const force = "POST /txns/0000000000000001-1/force"
	for _, c := range []struct {
		request, body string
		code          int
		text          string
	}{
		{"GET /txns/42", "", 400, "not a transaction ID"},
		{"GET /txns/42/outcome", "", 400, "not a transaction ID"},
		{"GET /status?wait=soon", "", 400, "positive duration"},
		{"GET /status?wait=-1s", "", 400, "positive duration"},
		{"GET /%3Cb%3E", "", 404, `{"error":"there is no route GET \"/\u003cb\u003e\""}`},
		{"POST /evict", "", 400, "not the JSON object"},
		{"POST /evict", "name=b", 400, "not the JSON object"},
		{"POST /evict", "null", 400, "is required"},
		{"POST /evict", `{"node":"b"}`, 400, "unknown field"},
		{"POST /evict", `{"name":"b"} {"name":"c"}`, 400, "more follows"},
		{"POST /evict", `{"name":"` + strings.Repeat("b", 70<<10) + `"}`, 413, "over the limit"},
		{"POST /probe", `{"members":[]}`, 400, "are required"},
		{force, `{"outcome":"pending","reason":"x"}`, 400, "must be"},
		{force, `{"outcome":"commit","reason":"x"}`, 400, "commit"},
		{force, `{"outcome":"aborted","reason":" "}`, 400, "reason"},
		{force, `{"outcome":"aborted","reason":"x"}`, 409, "no record"},
	} {
		s.want(c.request, c.body, bearer, c.code, c.text)
	}
}

func TestAnyMountPointWorks(t *testing.T) {
	t.Parallel()
	handler := admin.Handler(alone(t), admin.Options{})
	for _, c := range []struct{ strip, path, text string }{
		{"", "/", "<html"}, {"/x/y", "/x/y", "<html"}, {"/x/y/", "/x/y/", "<html"},
		{"", "/status", `"self"`}, {"/x/", "/x/status", `"self"`}, {"/x", "/x//status/", `"self"`},
	} {
		w := httptest.NewRecorder()
		http.StripPrefix(c.strip, handler).ServeHTTP(w, httptest.NewRequest(http.MethodGet, c.path, nil))
		if w.Code != http.StatusOK || !strings.Contains(w.Body.String(), c.text) {
			t.Errorf("%+v: got %d %.80s", c, w.Code, w.Body)
		}
	}
}
