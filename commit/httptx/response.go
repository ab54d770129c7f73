package httptx

import (
	"bytes"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/nbac/nbac/commit"
)

// maxHeld bounds the body that waits for its handler to return.
const maxHeld = 4 << 20

// response holds a response back, since only the handler's return settles what
// the acknowledgement must say.
type response struct {
	to       http.ResponseWriter
	visit    *commit.Visit
	bodiless bool // so it can have no trailer
	noFlush  bool

	status  int         // 0 until the response begins
	header  http.Header // as it was then
	held    bytes.Buffer
	started bool // the status has left
}

func (r *response) Header() http.Header { return r.to.Header() }

// Unwrap serves [http.ResponseController].
func (r *response) Unwrap() http.ResponseWriter { return r.to }

func (r *response) WriteHeader(status int) {
	switch {
	case r.status != 0:
	case status < http.StatusOK:
		r.to.WriteHeader(status)
	default:
		r.visit.Seal()
		r.status, r.header = status, r.Header().Clone()
		r.bodiless = r.bodiless || status == http.StatusNoContent || status == http.StatusNotModified
	}
}

func (r *response) Write(p []byte) (int, error) {
	r.WriteHeader(http.StatusOK)
	if !r.started && r.held.Len()+len(p) > maxHeld {
		if r.bodiless {
			return len(p), nil
		}
		if err := r.stream(); err != nil {
			return 0, err
		}
	}
	if r.started {
		return r.to.Write(p)
	}
	return r.held.Write(p)
}

func (r *response) Flush() { _ = r.FlushError() }

// FlushError serves [http.ResponseController].
func (r *response) FlushError() error {
	if r.WriteHeader(http.StatusOK); r.bodiless || r.noFlush {
		return nil
	}
	if !r.started {
		if err := r.stream(); err != nil {
			return err
		}
	}
	return http.NewResponseController(r.to).Flush()
}

// stream starts a response whose acknowledgement will be its trailer.
func (r *response) stream() error {
	r.header.Del("Content-Length")
	r.header.Add("Trailer", ackTrailer)
	return r.start(streaming)
}

// start sends the status, the header as it was with it, and the body so far.
func (r *response) start(ack string) error {
	r.started = true
	r.header.Set(ackHeader, ack)
	live := r.Header()
	later := maps.Clone(live) // it may hold trailers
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

func (r *response) finish(failure error) {
	r.WriteHeader(http.StatusOK)
	ack := strconv.Itoa(r.status) + " " + r.visit.End(failure)
	if r.started {
		r.Header().Set(ackTrailer, ack)
	} else {
		_ = r.start(ack) // the caller finds its answer lost
	}
}

// abandon tells the caller of a panic, before the server drops the connection.
func (r *response) abandon() {
	if r.started {
		r.finish(nil) // the trailer leaves only if something recovers
		return
	}
	r.status, r.header = http.StatusInternalServerError, http.Header{"Content-Length": {"0"}, "Connection": {"close"}}
	r.held.Reset()
	r.finish(nil)
	_ = http.NewResponseController(r.to).Flush() // or the caller finds its answer lost
}
