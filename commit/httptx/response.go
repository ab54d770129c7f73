package httptx

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

const (
	// maxHeld bounds the body that waits for its handler to return, if it can be streamed instead.
	maxHeld = 4 << 20

	// maxHeldWithoutTrailers bounds one that cannot.
	maxHeldWithoutTrailers = 64 << 20
)

// stage is how far a response has come.
type stage uint8

const (
	unwritten  stage = iota // The handler runs, and has written nothing.
	holding                 // It has written, and that is held back.
	streamed                // It has written, and that has left. The acknowledgement will be a trailer.
	leftToCode              // It has returned without writing, so code further out may yet write.
	sent                    // The status and the acknowledgement are settled.
)

// trailers says whether a response can end in a trailer.
type trailers uint8

const (
	trailersPass     trailers = iota // A trailer would reach the caller.
	trailersUnwanted                 // It would, but a flush is no reason to need one.
	trailersLost                     // It would not.
	bodiless                         // The response has no body for one to follow.
)

// response holds a response back, since only the handler's return settles what
// the acknowledgement must say.
type response struct {
	to      http.ResponseWriter
	request *http.Request // Its context carries the part.
	part    *ambient.Part
	visit   *commit.Visit
	allowed *allowance

	stage    stage
	trailers trailers
	status   int
	header   http.Header // It is the header as it was when the status was written.
	held     bytes.Buffer
	rpc      *rpcOutcome // It is nil unless the response is one of an RPC protocol.
}

func newResponse(to http.ResponseWriter, r *http.Request, visit *commit.Visit, allowed *allowance) *response {
	part := ambient.From(r.Context())
	resp := &response{to: to, request: r, part: part, visit: visit, allowed: allowed}

	// An upgraded caller asks for trailers, so a proxy has dropped the header if it is missing.
	asked := strings.Contains(strings.ToLower(r.Header.Get("Te")), "trailers")
	switch {
	case r.Method == http.MethodHead:
		resp.trailers = bodiless
	case !r.ProtoAtLeast(1, 1), part.CallerIsUpgraded() && !asked:
		resp.trailers = trailersLost
	}
	return resp
}

func (r *response) Header() http.Header { return r.to.Header() }

// Unwrap serves [http.ResponseController].
func (r *response) Unwrap() http.ResponseWriter { return r.to }

// CloseNotify is for gin, which takes it that every writer has this method.
func (r *response) CloseNotify() <-chan bool {
	notifier, ok := r.to.(interface{ CloseNotify() <-chan bool })
	if !ok {
		return nil
	}
	return notifier.CloseNotify()
}

// Hijack dooms the transaction, since no acknowledgement could follow.
func (r *response) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return nil, nil, commit.Doom(r.request.Context(), errors.New("the handler of "+describe(r.request)+" tried to take over its connection, which cannot be part of a transaction"))
}

func (r *response) WriteHeader(status int) {
	switch {
	case r.stage != unwritten && r.stage != leftToCode:
	case status < http.StatusOK:
		r.to.WriteHeader(status)
	case r.stage == leftToCode:
		r.writeLateStatus(status)
	default:
		r.visit.Seal()
		r.stage = holding
		r.status = status
		r.header = r.Header().Clone()
		r.rpc = newRPCOutcome(r.header)
		if status == http.StatusNoContent || status == http.StatusNotModified {
			r.trailers = bodiless
		}
	}
}

func (r *response) Write(p []byte) (int, error) {
	r.WriteHeader(http.StatusOK)
	if r.stage == sent {
		return r.to.Write(p)
	}
	if r.rpc != nil {
		r.rpc.scan(p)
	}
	if r.stage == streamed {
		return r.to.Write(p)
	}

	size := r.held.Len() + len(p)
	switch {
	case size <= maxHeld:
	case r.trailers == bodiless:
		return len(p), nil
	case r.trailers != trailersLost:
		if err := r.stream(); err != nil {
			return 0, err
		}
		return r.to.Write(p)
	case size > maxHeldWithoutTrailers:
		return 0, commit.Doom(r.request.Context(), fmt.Errorf("the response to %s is over %d MiB, and cannot be streamed through a proxy that passes no trailers",
			describe(r.request), maxHeldWithoutTrailers>>20))
	}
	return r.held.Write(p)
}

func (r *response) Flush() { _ = r.FlushError() }

// FlushError serves [http.ResponseController].
func (r *response) FlushError() error {
	r.WriteHeader(http.StatusOK)
	if r.stage == holding && r.trailers != trailersPass {
		return nil
	}
	if r.stage == holding {
		if err := r.stream(); err != nil {
			return err
		}
	}
	return http.NewResponseController(r.to).Flush()
}

// stream starts a response whose acknowledgement will be its trailer.
func (r *response) stream() error {
	r.stage = streamed
	r.header.Del("Content-Length")
	r.header.Add("Trailer", ackTrailer)
	return r.start(streaming)
}

// start sends the status, the header as it was with it, and the body so far.
func (r *response) start(ack string) error {
	r.header.Set(ackHeader, ack)
	forbidCaching(r.header)
	live := r.Header()
	later := maps.Clone(live) // It may hold trailers.
	clear(live)
	maps.Copy(live, r.header)
	r.to.WriteHeader(r.status)
	var err error
	if r.held.Len() > 0 {
		_, err = r.held.WriteTo(r.to)
	}
	for name, values := range later {
		if r.isTrailer(name) {
			live[name] = values
		}
	}
	return err
}

func (r *response) isTrailer(name string) bool {
	declared := strings.Split(strings.Join(r.header.Values("Trailer"), ","), ",")
	return strings.HasPrefix(name, http.TrailerPrefix) ||
		slices.ContainsFunc(declared, func(d string) bool { return strings.EqualFold(strings.TrimSpace(d), name) })
}

// forbidCaching keeps any cache from serving an answer whose data may yet be rolled
// back. Some caches heed their own header before Cache-Control. One that is set to
// ignore all of those still cannot keep an answer that varies by everything.
func forbidCaching(h http.Header) {
	for name := range h {
		if name == "Expires" || name == "Surrogate-Control" || strings.HasSuffix(name, "-Cache-Control") {
			delete(h, name)
		}
	}
	h.Set("Cache-Control", "no-store")
	h.Set("X-Accel-Expires", "0")
	h.Set("Vary", "*")
}

// failure returns an error if a status means that the handler has failed. It is
// given the way to say that status in words.
func (r *response) failure(status int, words string) error {
	if status < http.StatusBadRequest || r.allowed.has(status) {
		return nil
	}
	return fmt.Errorf("the handler of %s did work, and then answered %s", describe(r.request), words)
}

func statusWords(status int) string { return strconv.Itoa(status) + " " + http.StatusText(status) }

// finish ends the part, once its handler has returned.
func (r *response) finish() {
	// gRPC can answer with headers alone, and they say whether it has failed.
	if r.stage == unwritten && newRPCOutcome(r.Header()) == nil {
		r.leaveToCode()
		return
	}
	r.WriteHeader(http.StatusOK)
	status := r.status
	words := statusWords(r.status)
	if r.rpc != nil && status == http.StatusOK {
		status, words = r.rpc.status(r.Header())
	}
	ack := strconv.Itoa(status) + " " + r.visit.End(r.failure(status, words))
	if r.stage == streamed {
		r.Header().Set(ackTrailer, ack)
	} else {
		_ = r.start(ack) // If this fails, the caller finds its answer lost.
	}
	r.stage = sent
}

// leaveToCode acknowledges a handler that has written nothing, but sends no status.
// Some frameworks, such as echo, turn a handler's error into one only afterwards. If
// that is not written through this writer, the caller sees that it came later.
func (r *response) leaveToCode() {
	ack := r.visit.End(nil)
	said := noStatusNoChange
	if r.part.MayHaveWritten() {
		said = noStatus
	}
	r.stage = leftToCode
	r.Header().Set(ackHeader, strconv.Itoa(said)+" "+ack)
	forbidCaching(r.Header())
}

// writeLateStatus sends a status that has come after the handler returned, with an
// acknowledgement that takes it into account.
func (r *response) writeLateStatus(status int) {
	doom := r.part.Doomed()
	failure := r.failure(status, statusWords(status))
	if doom == nil && failure != nil && r.part.MayHaveWritten() {
		doom = ambient.Permanent(failure)
	}
	r.stage = sent
	r.Header().Set(ackHeader, strconv.Itoa(status)+" "+r.part.ReportAs(doom))
	forbidCaching(r.Header())
	r.to.WriteHeader(status)
}

// abandon tells the caller of a panic, before the server drops the connection.
func (r *response) abandon() {
	if r.stage == streamed {
		r.finish() // The trailer leaves only if something recovers.
		return
	}
	r.stage = holding
	r.status = http.StatusInternalServerError
	r.header = http.Header{"Content-Length": {"0"}, "Connection": {"close"}}
	r.held.Reset()
	r.finish()
	_ = http.NewResponseController(r.to).Flush() // If this fails, the caller finds its answer lost.
}
