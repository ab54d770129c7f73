package main

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

func TestMain(m *testing.M) { proctest.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type answer struct {
	status int
	body   string
	header http.Header
}

// send makes a request, with headers as pairs. A failure has status 0.
func send(method, url, body string, headers ...string) answer {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return answer{body: err.Error()}
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := http.DefaultTransport.RoundTrip(req) // follows no redirect
	if err != nil {
		return answer{body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	b, err := io.ReadAll(resp.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{resp.StatusCode, string(b), resp.Header}
}

// want requires a status, and a body that holds text.
func (a answer) want(t *testing.T, status int, text string) answer {
	t.Helper()
	if a.status != status || !strings.Contains(a.body, text) {
		t.Fatalf("got %d %.300q, want %d with %q", a.status, a.body, status, text)
	}
	return a
}

// is requires the answer to a read to be exactly a value.
func (a answer) is(t *testing.T, value string) {
	t.Helper()
	if a.status != http.StatusOK || a.body != value {
		t.Fatalf("got %d %.300q, want the value %.300q", a.status, a.body, value)
	}
}
