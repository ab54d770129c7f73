package integration

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/host/seam"
)

// Service is one node around a service's resources, for testing its handlers.
// It needs no witnesses. Its transactions are real: they prepare and commit.
type Service struct {
	// Node is to be given to the code under test. Call a handler that begins its
	// own transactions with it as you would any other.
	Node *commit.Node

	t              testing.TB
	firstTriesFail atomic.Bool
}

// OpenService opens a node, which is closed when the test ends. The resources
// are not. A test that fails shows the node's log.
func OpenService(t testing.TB, resources map[string]commit.Resource) *Service {
	t.Helper()
	s := &Service{t: t}
	logs := new(logTail)
	cfg := commit.Config{
		Name: "service", Dir: t.TempDir(), Listen: anyPort, Secret: newSecret(), AllowBlocking: true,
		Resources: resources, Logger: hclog.New(&hclog.LoggerOptions{Output: logs}),
	}
	seam.Of(&cfg).AfterTry = s.afterTry
	node, err := commit.Open(cfg)
	if err != nil {
		t.Fatalf("integration: %v", err)
	}
	s.Node = node
	t.Cleanup(func() { s.close(logs) })
	return s
}

// close drains first, so that no hook is left running and nothing stays prepared.
func (s *Service) close(logs *logTail) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if s.Node.Err() == nil {
		if err := errors.Join(s.Node.Drain(ctx), s.Node.Close()); err != nil {
			s.t.Errorf("integration: %v", err)
		}
	}
	if s.t.Failed() && logs.String() != "" {
		s.t.Logf("the node logged:\n%s", logs)
	}
}

// Commit calls a handler inside a transaction, as another service would, and then
// tries to commit that. It returns the last answer, and the error of [commit.Node.Run].
// That is an abort if the handler doomed the transaction.
//
// The handler may be wrapped in [httptx.Handler] already. The request can come
// from [httptest.NewRequest].
func (s *Service) Commit(h http.Handler, r *http.Request) (*httptest.ResponseRecorder, error) {
	s.t.Helper()
	return s.call(h, r, nil)
}

var errChoseToAbort = errors.New("the test chose to abort")

// Abort is like [Service.Commit], but the caller aborts once it has the answer.
func (s *Service) Abort(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	s.t.Helper()
	answer, err := s.call(h, r, errChoseToAbort)
	if !errors.Is(err, errChoseToAbort) {
		s.t.Fatalf("integration: the handler's answer did not arrive: %v", err)
	}
	return answer
}

// call runs a transaction that calls a handler, and then returns verdict.
func (s *Service) call(h http.Handler, r *http.Request, verdict error) (*httptest.ResponseRecorder, error) {
	s.t.Helper()
	body, err := bodyOf(r)
	if err != nil {
		s.t.Fatalf("integration: reading the request: %v", err)
	}
	callee := &inProcess{handler: httptx.Handler(s.Node, h), answer: httptest.NewRecorder()}
	err = s.Node.Run(r.Context(), func(ctx context.Context, _ *commit.Tx) error {
		try := r.Clone(ctx)
		try.Body = io.NopCloser(bytes.NewReader(body))
		resp, err := httptx.Transport(callee).RoundTrip(try)
		if err != nil {
			return err
		}
		return errors.Join(resp.Body.Close(), verdict)
	})
	return callee.answer, err
}

func bodyOf(r *http.Request) ([]byte, error) {
	if r.Body == nil {
		return nil, nil
	}
	return io.ReadAll(r.Body)
}

// inProcess is a transport that leads straight to a handler, and keeps its last answer.
type inProcess struct {
	handler http.Handler
	answer  *httptest.ResponseRecorder
}

func (p *inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	p.answer = httptest.NewRecorder()
	p.handler.ServeHTTP(p.answer, r)
	return p.answer.Result(), nil
}

// Stub serves a handler in place of a service that is called, and returns its URL.
// Its answers bear the acknowledgement without which a call dooms its transaction.
func (s *Service) Stub(h http.HandlerFunc) (url string) {
	server := httptest.NewServer(httptx.Handler(s.Node, h, httptx.Optional()))
	s.t.Cleanup(server.Close)
	return server.URL
}

// FailFirstTry makes the first try of each later Run abort once its function has
// returned, as if a replica had been lost. Run then calls the function again, so a
// test can see whether that is safe.
func (s *Service) FailFirstTry() { s.firstTriesFail.Store(true) }

func (s *Service) afterTry(number int) error {
	if number == 1 && s.firstTriesFail.Load() {
		return errors.New("the test made the first try fail")
	}
	return nil
}
