package ambient

import (
	"context"
	"net/http"
	"reflect"
	"sync/atomic"
)

// key holds a mark in a context.
type key struct{}

// mark is what a context says of its transaction.
type mark struct {
	// part is nil if the context carries no transaction, and that is meant.
	part *Part

	// runs is nil unless the mark is from LetIn. It counts the functions that are
	// running in transactions which the request has begun.
	runs *atomic.Int32
}

// With returns a context that carries p. If p is nil, it carries no transaction,
// and says that this is meant.
func With(ctx context.Context, p *Part) context.Context {
	return context.WithValue(ctx, key{}, mark{part: p})
}

// LetIn returns the context for a request that is served though it bears no
// transaction. It is detached, except while the function of a Run that was given it
// is running. That function has a context of its own, and to use the request's in
// its place is the easiest way to leave a write out of the transaction.
func LetIn(ctx context.Context) context.Context {
	return context.WithValue(ctx, key{}, mark{runs: new(atomic.Int32)})
}

// NoteRun is given the context of a Run whose function is about to be called. It
// returns what to call once that function has returned.
func NoteRun(ctx context.Context) (returned func()) {
	m, _ := lookUp(ctx)
	if m.runs == nil {
		return func() {}
	}
	m.runs.Add(1)
	return func() { m.runs.Add(-1) }
}

// From returns the part that a context carries, or nil.
func From(ctx context.Context) *Part {
	m, _ := lookUp(ctx)
	return m.part
}

// Detached reports whether a context carries no transaction on purpose. One that
// has merely lost its transaction, such as context.Background, is not detached.
func Detached(ctx context.Context) bool {
	m, marked := lookUp(ctx)
	insideRun := m.runs != nil && m.runs.Load() > 0
	return marked && m.part == nil && !insideRun
}

// Lasting returns a detached context that has the values of ctx, and never ends.
func Lasting(ctx context.Context) context.Context {
	request := ginRequest(ctx)
	if request != nil {
		ctx = request.Context() // Gin gives its context to another request once the handler returns.
	}
	return With(context.WithoutCancel(ctx), nil)
}

// lookUp finds a context's mark, and reports whether it has one.
func lookUp(ctx context.Context) (m mark, marked bool) {
	m, marked = ctx.Value(key{}).(mark)
	if marked {
		return m, true
	}
	request := ginRequest(ctx)
	if request == nil {
		return mark{}, false
	}
	m, marked = request.Context().Value(key{}).(mark)
	return m, marked
}

// ginKey is gin.ContextKey, for which a *gin.Context returns itself.
const ginKey = "_gin-gonic/gin/contextkey"

// ginRequest returns the request of a *gin.Context, or of a context that is made
// from one. Gin's users pass it wherever a context is wanted, but at its defaults
// it does not show the values of its request's context. Reflection spares every
// other user a dependency on gin.
func ginRequest(ctx context.Context) *http.Request {
	gin := reflect.Indirect(reflect.ValueOf(ctx.Value(ginKey)))
	if gin.Kind() != reflect.Struct {
		return nil
	}
	field := gin.FieldByName("Request")
	if !field.IsValid() {
		return nil
	}
	request, _ := field.Interface().(*http.Request)
	return request
}
