package httptx

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// Transport returns a transport on which a request is part of the transaction
// that its context carries. Other requests go to base as they are. A nil base
// is [http.DefaultTransport].
//
// A request in a transaction must reach a [Handler]. If its answer is lost, or
// bears no acknowledgement, it fails and the transaction is doomed. So it is by
// a redirect to another host, which is not followed. To call a third party, use
// another client or [commit.Detach].
func Transport(base http.RoundTripper) http.RoundTripper {
	if base == nil {
		base = http.DefaultTransport
	}
	return transport{base}
}

// transport puts a ticket on each request in a transaction, and checks the answer's acknowledgement.
type transport struct{ base http.RoundTripper }

func (t transport) CloseIdleConnections() {
	(&http.Client{Transport: t.base}).CloseIdleConnections()
}

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	if alreadyCarried(req) {
		return t.base.RoundTrip(req)
	}
	call, err := start(req)
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close() // A RoundTripper must. The first error is the cause.
		}
		return nil, err
	}
	if call == nil {
		return t.base.RoundTrip(req)
	}
	req = req.Clone(context.WithValue(ctx, carriedKey{}, call.Ticket()))
	if req.Header == nil {
		req.Header = make(http.Header)
	}
	req.Header.Set(ticketHeader, call.Ticket())
	req.Header.Set("Te", "trailers") // A proxy that would drop a trailer drops this too.
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
			_ = commit.Doom(ctx, err) // There is no use in trying again.
		}
		return nil, call.Lost(fmt.Errorf("%s: %w", describe(req), err))
	}
	return receive(call, req, resp)
}

// carriedKey holds the ticket that a Transport further out has put on a request.
type carriedKey struct{}

// alreadyCarried reports whether this transport is the inner one of two. The outer
// one has begun the call, and will want its acknowledgement.
func alreadyCarried(req *http.Request) bool {
	ticket, ok := req.Context().Value(carriedKey{}).(string)
	return ok && req.Header.Get(ticketHeader) == ticket
}

func start(req *http.Request) (*commit.Call, error) {
	if _, inside := commit.Current(req.Context()); !inside {
		return nil, nil
	}
	if req.Response != nil { // It is a redirect, and each earlier one has passed this test.
		from := req.Response.Request
		if from == nil || from.URL.Scheme != req.URL.Scheme || !strings.EqualFold(from.URL.Host, req.URL.Host) {
			return nil, commit.Doom(req.Context(), fmt.Errorf("a redirect to another host, %s://%s, would leave the transaction", req.URL.Scheme, req.URL.Host))
		}
	}
	return commit.Carry(req.Context(), req.URL.Host)
}

// describe leaves out the query and the password, since errors travel.
func describe(req *http.Request) string { return req.Method + " " + req.URL.Host + req.URL.Path }

func receive(call *commit.Call, req *http.Request, resp *http.Response) (*http.Response, error) {
	a := &answer{body: resp.Body, call: call, resp: resp, to: describe(req), ctx: req.Context()}
	ack := resp.Header.Get(ackHeader)
	resp.Header.Del(ackHeader)
	var err error
	status := resp.StatusCode
	switch {
	case ack == streaming:
		a.pending = true
		if len(resp.Trailer[ackTrailer]) == 0 { // A transport that holds the whole response has filled it in.
			delete(resp.Trailer, ackTrailer)
		}
	case ack == "" && status == http.StatusBadGateway:
		err = call.Lost(fmt.Errorf("%s: %w", a.to, ambient.ErrBadGateway))
	case ack == "" && (status == http.StatusServiceUnavailable || status == http.StatusGatewayTimeout):
		err = call.Lost(fmt.Errorf("%s: %s", a.to, resp.Status)) // A proxy has lost the service.
	default:
		err = a.acknowledge(ack, resp.Header.Get(refusedHeader))
	}
	if err != nil {
		_ = resp.Body.Close() // The first error is the cause.
		return nil, err
	}
	resp.Body = a
	return resp, nil
}

// answer is the body of a response in a transaction.
type answer struct {
	body io.ReadCloser
	call *commit.Call
	resp *http.Response
	to   string
	ctx  context.Context // It carries the transaction.

	closed  atomic.Bool
	mu      sync.Mutex // It is held while the body is read.
	pending bool       // The acknowledgement is in the trailer, and has yet to be read.
}

func (a *answer) acknowledge(header, note string) error {
	description := fmt.Sprintf("the answer %q to %s", a.resp.Status, a.to)
	if note != "" {
		description += fmt.Sprintf(" (%.200s)", note)
	}
	status, ack, _ := strings.Cut(header, " ")
	if err := a.call.Answered(ack, description); err != nil {
		return err
	}
	said, _ := strconv.Atoi(status)
	got := a.resp.StatusCode
	refusedFurtherOut := got < http.StatusInternalServerError
	failedFurtherOut := got == http.StatusInternalServerError // Any higher status is most likely a proxy's.
	switch {
	case said >= http.StatusBadRequest, got < http.StatusBadRequest:
		return nil
	case (refusedFurtherOut || failedFurtherOut) && said == noStatusNoChange:
		return nil
	case failedFurtherOut && said == noStatus:
		return a.call.Lost(fmt.Errorf("the handler of %s did work and wrote nothing, and %w", a.to, ambient.ErrLateError))
	case refusedFurtherOut && said == noStatus:
		_ = commit.Doom(a.ctx, fmt.Errorf("the handler of %s did work, and code around it then answered %s", a.to, a.resp.Status))
		return nil
	}
	// The caller would take work that was done for work that was not.
	return a.call.Lost(fmt.Errorf("%s: the handler's status %d became %s on the way", a.to, max(said, http.StatusOK), a.resp.Status))
}

func (a *answer) Read(p []byte) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	n, err := a.body.Read(p)
	switch {
	case err == nil, a.closed.Load() && !a.pending:
	case !errors.Is(err, io.EOF):
		a.pending = false
		err = a.call.Lost(fmt.Errorf("%s: %w", a.to, err))
	case a.pending:
		a.pending = false
		ack := a.resp.Trailer.Get(ackTrailer)
		a.resp.Trailer.Del(ackTrailer)
		cause := a.acknowledge(ack, "a response that is flushed or very long needs its trailer to pass")
		if cause != nil {
			err = cause
		}
	}
	return n, err
}

// maxUnread bounds what Close reads of a stream to get at its trailer.
const maxUnread = 64 << 20

func (a *answer) Close() error {
	a.closed.Store(true)
	// If a Read is waiting, closing ends it, and the answer is lost.
	if !a.mu.TryLock() {
		return a.body.Close()
	}
	pending := a.pending
	a.mu.Unlock()
	if !pending {
		return a.body.Close()
	}
	err := a.readToTrailer()
	return errors.Join(err, a.body.Close())
}

func (a *answer) readToTrailer() error {
	_, err := io.CopyN(io.Discard, a, maxUnread)
	switch {
	case err == nil:
		return a.call.Lost(fmt.Errorf("%s: it was closed far from its end", a.to))
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}
