package ambient

import (
	"context"
	"net/http"
	"reflect"
)

// key holds a *Part in a context. A nil one marks the context as detached.
type key struct{}

// With returns a context that carries p. If p is nil, it carries no transaction,
// and says that this is meant.
func With(ctx context.Context, p *Part) context.Context { return context.WithValue(ctx, key{}, p) }

// From returns the part that a context carries, or nil.
func From(ctx context.Context) *Part {
	part, _ := lookUp(ctx)
	return part
}

// Detached reports whether a context carries no transaction on purpose. One that
// has merely lost its transaction, such as context.Background, is not detached.
func Detached(ctx context.Context) bool {
	part, marked := lookUp(ctx)
	return marked && part == nil
}

// Lasting returns a detached context that has the values of ctx, and never ends.
func Lasting(ctx context.Context) context.Context {
	request := ginRequest(ctx)
	if request != nil {
		ctx = request.Context() // Gin gives its context to another request once the handler returns.
	}
	return With(context.WithoutCancel(ctx), nil)
}

// lookUp finds what With has put in a context, and reports whether it has put anything.
func lookUp(ctx context.Context) (part *Part, marked bool) {
	part, marked = ctx.Value(key{}).(*Part)
	if marked {
		return part, true
	}
	request := ginRequest(ctx)
	if request == nil {
		return nil, false
	}
	part, marked = request.Context().Value(key{}).(*Part)
	return part, marked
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
