package httptx

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// Option is an option of [Handler].
type Option func(*handler)

// Optional also lets in requests that bear no transaction, whose SQL then
// commits at once. So does that of a request whose header a proxy has dropped,
// though its caller's transaction aborts and says so.
func Optional() Option { return func(h *handler) { h.optional = true } }

// Allow lets the handler answer with these statuses, such as 404, and keep its
// work in the transaction. It counts on a [Handler] that is inside another too.
func Allow(statuses ...int) Option {
	return func(h *handler) { h.allowed = append(h.allowed, statuses...) }
}

// Advertise gives the host:port at which the service's other replicas reach this
// handler's server. It is needed unless each replica has a host of its own, and all
// listen on the same port.
func Advertise(addr string) Option { return func(h *handler) { h.advertise = addr } }

// ForwardWith gives the transport by which a request is passed on to another
// replica. One is needed if they have private certificates, or ask for one.
func ForwardWith(t http.RoundTripper) Option { return func(h *handler) { h.replicas = t } }

// Handler returns a handler that runs next as part of its caller's transaction,
// which the request's context carries. It refuses a request that bears none
// with 400, and one whose transaction no member signed with 403.
//
// The transaction is doomed if next panics. It is doomed too if next may have
// changed something, and the request then fails: by a status of 400 or above, even
// one that outer code writes afterwards, by an error in gRPC's, gRPC-Web's or
// Connect's own form, or because its context has ended.
//
// The handler must finish its work before it begins its response. That is held back
// until it returns, unless it flushes or writes over 4 MiB: then the acknowledgement
// is a trailer. Behind a proxy that passes no trailers, such as nginx, up to 64 MiB
// are held back in any case. The response is marked so that no cache keeps it.
//
// If another replica of this service holds work of the transaction, the request
// is passed on to it, and next does not run here.
func Handler(node *commit.Node, next http.Handler, options ...Option) http.Handler {
	h := newHandler(node, options)
	h.next = next
	return h
}

// Middleware is [Handler] in the form that routers take, as in chi's Use and
// echo's WrapMiddleware.
func Middleware(node *commit.Node, options ...Option) func(http.Handler) http.Handler {
	model := newHandler(node, options)
	return func(next http.Handler) http.Handler {
		h := *model
		h.next = next
		return &h
	}
}

// handler joins each request to its transaction, and then calls the next handler. Its fields
// hold the options, and do not change once it serves.
type handler struct {
	node      *commit.Node
	next      http.Handler
	optional  bool
	allowed   []int
	advertise string
	replicas  http.RoundTripper
	entrance  ambient.Entrance
}

func newHandler(node *commit.Node, options []Option) *handler {
	h := &handler{node: node}
	for _, o := range options {
		o(h)
	}
	if node != nil {
		h.entrance = ambient.HostOf(node).NewEntrance("http", h.advertise, ambient.Caller(2))
	}
	return h
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, inside := commit.Current(r.Context()) // An outer Handler may have joined.
	tickets := r.Header.Values(ticketHeader)
	switch {
	case len(tickets) > 0:
		h.join(w, r, tickets[0])
	case inside:
		allowToo(r.Context(), h.allowed)
		h.next.ServeHTTP(w, r)
	case h.optional:
		// A cache must not give this answer to a request in a transaction.
		w.Header().Add("Vary", ticketHeader)
		h.next.ServeHTTP(w, r.WithContext(ambient.LetIn(r.Context())))
	default:
		refuse(w, http.StatusBadRequest, "the request bears no transaction: it has no "+ticketHeader+" header")
	}
}

func refuse(w http.ResponseWriter, status int, why string) {
	forbidCaching(w.Header())
	w.Header().Set(refusedHeader, why)
	http.Error(w, why, status)
}

// localAddr returns where the service's other replicas reach the server of a request.
func (h *handler) localAddr(r *http.Request) string {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	if ok && h.advertise == "" {
		return local.String()
	}
	return h.advertise
}

func (h *handler) join(w http.ResponseWriter, outer *http.Request, ticket string) {
	ctx, visit, err := h.node.Join(ambient.WithEntrance(outer.Context(), h.entrance), ticket, scheme(outer), h.localAddr(outer))
	if err != nil {
		refuse(w, http.StatusForbidden, err.Error())
		return
	}
	// A handler that copied the ticket to a request of its own would have work
	// done that nobody reports.
	allowed := &allowance{statuses: h.allowed}
	r := outer.Clone(context.WithValue(ctx, allowanceKey{}, allowed))
	r.Header.Del(ticketHeader)
	part := ambient.From(ctx)
	resp := newResponse(w, r, visit, allowed)
	showOriginalCaller(r, part)

	returned := false
	defer func() {
		if !returned {
			_ = commit.Doom(ctx, errors.New("the handler of "+describe(r)+" panicked"))
			resp.abandon()
		}
	}()
	switch {
	case visit.Err() != nil:
		turnAway(resp, part.Doomed())
	case visit.Forward() != "":
		h.forward(resp, r, visit.Forward())
	default:
		h.next.ServeHTTP(resp, r)
	}
	returned = true

	// Middleware further out may be about to answer for a handler that it has given up on.
	if outer.Context().Err() != nil && part.MayHaveWritten() {
		cause := fmt.Errorf("the handler of %s did work, and its request had ended by then: %w", describe(r), context.Cause(outer.Context()))
		part.Doom(ambient.TemporaryOf(ambient.KindLostAnswer, cause))
	}
	resp.finish()
}

// turnAway answers a request that was doomed before its handler could run.
func turnAway(w http.ResponseWriter, doom *ambient.Doom) {
	if doom.Kind == ambient.KindDraining {
		// A connection that was kept alive would bring every try back here.
		w.Header().Set("Connection", "close")
	}
	http.Error(w, doom.Error(), http.StatusServiceUnavailable)
}

func scheme(r *http.Request) string {
	if r.TLS != nil {
		return "https"
	}
	return "http"
}
