package httptx

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"

	"github.com/nbac/nbac/commit"
)

// Option is an option of [Handler].
type Option func(*handler)

// Optional also lets in requests that bear no transaction, whose SQL then
// commits at once. So does that of a request whose header a proxy has dropped,
// though its caller's transaction aborts and says so.
func Optional() Option { return func(h *handler) { h.optional = true } }

// Allow lets the handler answer with these statuses, such as 404, and keep its
// work in the transaction.
func Allow(statuses ...int) Option {
	return func(h *handler) { h.allowed = append(h.allowed, statuses...) }
}

// Advertise gives the host:port at which the service's other replicas reach
// this one, if that is not the local address of a request's connection.
func Advertise(addr string) Option { return func(h *handler) { h.advertise = addr } }

// ForwardWith gives the transport by which a request is passed on to another
// replica. One is needed if they have private certificates, or ask for one.
func ForwardWith(t http.RoundTripper) Option { return func(h *handler) { h.replicas = t } }

// Handler returns a handler that runs next as part of its caller's transaction,
// which the request's context carries. It refuses a request that bears none
// with 400, and one whose transaction no member signed with 403.
//
// The transaction is doomed if next panics, or does work and then answers 400
// or above. It must finish its work before it begins its response. That is held
// back until it returns, unless it flushes or writes over 4 MiB: then the
// acknowledgement is a trailer, which not every proxy passes.
//
// If another replica of this service holds work of the transaction, the request
// is passed on to it, and next does not run here.
func Handler(node *commit.Node, next http.Handler, options ...Option) http.Handler {
	h := &handler{node: node, next: next}
	for _, o := range options {
		o(h)
	}
	return h
}

type handler struct {
	node      *commit.Node
	next      http.Handler
	optional  bool
	allowed   []int
	advertise string
	replicas  http.RoundTripper
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, inside := commit.Current(r.Context()) // by an outer Handler
	tickets := r.Header.Values(ticketHeader)
	switch {
	case len(tickets) > 0:
		h.join(w, r, tickets[0])
	case inside:
		h.next.ServeHTTP(w, r)
	case h.optional:
		h.next.ServeHTTP(w, r.WithContext(commit.Detach(r.Context())))
	default:
		refuse(w, http.StatusBadRequest, "the request bears no transaction: it has no "+ticketHeader+" header")
	}
}

func refuse(w http.ResponseWriter, status int, why string) {
	w.Header().Set(refusedHeader, why)
	http.Error(w, why, status)
}

func (h *handler) join(w http.ResponseWriter, r *http.Request, ticket string) {
	addr := h.advertise
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr); ok && addr == "" {
		addr = local.String()
	}
	ctx, visit, err := h.node.Join(r.Context(), ticket, scheme(r), addr)
	if err != nil {
		refuse(w, http.StatusForbidden, err.Error())
		return
	}
	// A handler that copied the ticket to a request of its own would have work
	// done that nobody reports.
	r = r.Clone(ctx)
	r.Header.Del(ticketHeader)

	resp := &response{to: w, visit: visit, bodiless: r.Method == http.MethodHead}
	returned := false
	defer func() {
		if !returned {
			_ = commit.Doom(ctx, errors.New("the handler of "+describe(r)+" panicked"))
			resp.abandon()
		}
	}()
	switch {
	case visit.Err() != nil:
		http.Error(resp, visit.Err().Error(), http.StatusServiceUnavailable)
	case visit.Forward() != "":
		h.forward(resp, r, visit.Forward())
	default:
		h.next.ServeHTTP(resp, r)
	}
	returned = true
	var failure error
	if resp.status >= http.StatusBadRequest && !slices.Contains(h.allowed, resp.status) {
		failure = fmt.Errorf("the handler of %s did work, and then answered %d %s", describe(r), resp.status, http.StatusText(resp.status))
	}
	resp.finish(failure)
}

func scheme(r *http.Request) string {
	if r.TLS != nil {
		return "https"
	}
	return "http"
}
