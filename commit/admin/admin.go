package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"time"

	"github.com/nbac/nbac/commit"
)

// Options configure a Handler. With the zero value it is read-only.
type Options struct {
	// Token allows evicting, releasing, forcing and probing to whoever shows it.
	Token string

	// Hosts are the host names that a request over loopback may bear, besides
	// localhost and IP addresses: name a local proxy's here. Others are refused,
	// since a foreign site can make its own name resolve to loopback.
	Hosts []string
}

const (
	maxBody = 64 << 10
	maxWait = time.Minute // for the cluster, however patient the client is
)

// Handler serves a node's status and an operator's acts. Mount it at any path
// with [http.StripPrefix]; the nbac command looks under /admin/ by default.
func Handler(node *commit.Node, o Options) http.Handler {
	s := server{node}
	g := newGuard(o)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", servePage)
	mux.Handle("GET /ready", route(s.ready))
	mux.Handle("GET /status", route(s.status))
	mux.Handle("GET /txns/{id}", route(s.inspect))
	mux.Handle("GET /txns/{id}/outcome", route(s.outcome))
	mux.Handle("POST /txns/{id}/force", g.act(route(s.force)))
	mux.Handle("POST /evict", g.act(route(onMember(node.Evict))))
	mux.Handle("POST /release", g.act(route(onMember(node.Release))))
	mux.Handle("POST /probe", g.act(route(s.probe)))
	return g.all(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		wait, err := patience(r)
		if err != nil {
			fail(w, err)
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), wait)
		defer cancel()
		r = r.Clone(ctx)
		r.Body = http.MaxBytesReader(w, r.Body, maxBody)
		// The mux would redirect an untidy path, to outside the stripped prefix.
		r.URL.Path = path.Clean("/" + r.URL.Path)
		r.URL.RawPath = ""
		_, pattern := mux.Handler(r)
		if pattern == "" {
			w = unrouted{w, r}
		}
		mux.ServeHTTP(w, r)
	}))
}

// patience returns how long r may wait for the cluster. A client that sets it
// below its own timeout is told how far an unfinished act has come.
func patience(r *http.Request) (time.Duration, error) {
	text := r.URL.Query().Get("wait")
	if text == "" {
		return maxWait, nil
	}
	wait, err := time.ParseDuration(text)
	if err != nil || wait <= 0 {
		return 0, badRequest(fmt.Errorf("wait is %.32q, and must be a positive duration such as 10s", text))
	}
	return min(wait, maxWait), nil
}

// unrouted turns the mux's own 404 and 405 into JSON.
type unrouted struct {
	http.ResponseWriter
	r *http.Request
}

func (u unrouted) WriteHeader(code int) {
	fail(u.ResponseWriter, refusal{code, fmt.Errorf("there is no route %s %.100q", u.r.Method, u.r.URL.Path)})
}

func (unrouted) Write(text []byte) (int, error) { return len(text), nil }

// refusal is an error with its HTTP status.
type refusal struct {
	code int
	error
}

func badRequest(err error) error { return refusal{http.StatusBadRequest, err} }

// route serves what answer returns, as JSON.
func route[T any](answer func(*http.Request) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if v, err := answer(r); err != nil {
			fail(w, err)
		} else {
			reply(w, http.StatusOK, v)
		}
	})
}

func fail(w http.ResponseWriter, err error) {
	code := http.StatusServiceUnavailable
	if r, ok := errors.AsType[refusal](err); ok {
		code = r.code
	} else if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("the cluster did not answer in time: %w", err)
	}
	reply(w, code, map[string]string{"error": err.Error()})
}

func reply[T any](w http.ResponseWriter, code int, v T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(v) // it fails only once the client has gone
}

// decode reads a body of exactly one JSON value, with no field that T lacks.
func decode[T any](r *http.Request) (v T, err error) {
	d := json.NewDecoder(r.Body)
	d.DisallowUnknownFields()
	err = d.Decode(&v)
	if err == nil {
		_, err = d.Token()
		if errors.Is(err, io.EOF) {
			return v, nil
		}
		err = errors.Join(errors.New("more follows the first value"), err)
	}
	if errors.As(err, new(*http.MaxBytesError)) {
		return v, refusal{http.StatusRequestEntityTooLarge, fmt.Errorf("the body is over the limit of %d bytes", maxBody)}
	}
	return v, badRequest(fmt.Errorf("the body is not the JSON object that this route takes: %w", err))
}
