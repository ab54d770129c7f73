package sdktest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"go.opentelemetry.io/otel/codes"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/tracing"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

// traced is a cluster in which each node has a provider of its own, so that a
// trace can pass between them only over the wire.
type traced struct {
	*integration.Cluster
	t     *testing.T
	spans map[string]*tracetest.SpanRecorder
}

// start gives node a the resource orders, and node b the resource stock.
func start(t *testing.T, stock puppet.Resource) traced {
	t.Parallel()
	spans := map[string]*tracetest.SpanRecorder{"a": tracetest.NewSpanRecorder(), "b": tracetest.NewSpanRecorder(), "c": tracetest.NewSpanRecorder()}
	c := integration.Start(t, integration.Options{
		Resources: puppet.Cast{"a": {"orders": puppet.Resource{}}, "b": {"stock": stock}}.Open,
		Configure: func(cfg *commit.Config) {
			cfg.Tracer = tracing.New(sdk.NewTracerProvider(sdk.WithSpanProcessor(spans[cfg.Name])))
		},
	})
	c.Settle()
	return traced{c, t, spans}
}

// caller returns a context as an instrumented server would hand it to its handler.
func (c traced) caller(flags trace.TraceFlags, state string) context.Context {
	s, err := trace.ParseTraceState(state)
	if err != nil {
		c.t.Fatal(err)
	}
	return trace.ContextWithSpanContext(c.t.Context(), trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: trace.TraceID{1}, SpanID: trace.SpanID{2}, TraceFlags: flags, TraceState: s,
	}))
}

func (c traced) begin() *commit.Tx {
	return puppet.Begin(c.t.Context(), c.Node("a"), "a/orders", "b/stock")
}

// span waits for a node to end a span with a name, a status and attributes such as "key=value".
func (c traced) span(node, name string, status codes.Code, attributes ...string) (found sdk.ReadOnlySpan) {
	c.t.Helper()
	proctest.Eventually(c.t, func() error {
		var seen []string
		for _, s := range c.spans[node].Ended() {
			var has []string
			for _, a := range s.Attributes() {
				has = append(has, string(a.Key)+"="+fmt.Sprint(a.Value.AsInterface()))
			}
			seen = append(seen, fmt.Sprint(s.Name(), s.Status(), has))
			if strings.Contains(seen[len(seen)-1], puppet.Payload) {
				c.t.Fatalf("a span holds the payload: %v", seen)
			}
			if s.Name() == name && s.Status().Code == status && !slices.ContainsFunc(attributes, func(a string) bool { return !slices.Contains(has, a) }) {
				found = s
				return nil
			}
		}
		return fmt.Errorf("node %s has no span %s, %v, with %v among %q", node, name, status, attributes, seen)
	})
	return found
}

func (c traced) wantChild(parent trace.SpanContext, child sdk.ReadOnlySpan) {
	c.t.Helper()
	if got := child.Parent(); got.TraceID() != parent.TraceID() || got.SpanID() != parent.SpanID() {
		c.t.Errorf("%s is a child of %v in %v, want %v in %v", child.Name(), got.SpanID(), got.TraceID(), parent.SpanID(), parent.TraceID())
	}
}

// reporting returns a resource whose Prepare says which span it runs in.
func reporting() (puppet.Resource, <-chan trace.SpanContext) {
	within := make(chan trace.SpanContext, 1)
	return puppet.Resource{OnPrepare: func(ctx context.Context) error {
		within <- trace.SpanContextFromContext(ctx)
		return nil
	}}, within
}

func TestTheCallersTraceContinuesAtEveryParticipant(t *testing.T) {
	stock, within := reporting()
	c := start(t, stock)
	ctx, tx := c.caller(trace.FlagsSampled, "vendor=a b,other=c"), c.begin()
	if err := tx.Commit(ctx); err != nil {
		t.Fatal(err)
	}
	id := "nbac.tx=" + tx.ID().String()
	root := c.span("a", "nbac.transaction", codes.Unset, id, "nbac.outcome=committed")
	c.wantChild(trace.SpanContextFromContext(ctx), root)
	for node, resource := range map[string]string{"a": "orders", "b": "stock"} {
		for _, name := range []string{"nbac.Prepare", "nbac.Commit"} {
			c.wantChild(root.SpanContext(), c.span(node, name, codes.Unset, id, "nbac.resource="+resource))
		}
	}
	if got := <-within; !got.Equal(c.span("b", "nbac.Prepare", codes.Unset).SpanContext()) || got.TraceState().String() != "vendor=a b,other=c" {
		t.Errorf("Prepare ran in %+v", got)
	}
}

func TestRunHasASpanForEachTry(t *testing.T) {
	c := start(t, puppet.Resource{})
	ctx := c.caller(trace.FlagsSampled, "")
	var within []trace.SpanContext
	err := c.Node("a").Run(ctx, func(ctx context.Context, tx *commit.Tx) error {
		within = append(within, trace.SpanContextFromContext(ctx))
		tx.AddReceipt(commit.Receipt{Tx: tx.ID(), Node: "b", Resource: "stock", Payload: []byte("x")})
		tx.AddReceipt(commit.Receipt{Tx: tx.ID(), Node: "a", Resource: "orders", Payload: []byte("x")})
		if len(within) > 1 {
			return nil
		}
		call, err := commit.Carry(ctx, "stock")
		if err != nil {
			return err
		}
		return call.Lost(errors.New("a cable was pulled"))
	})
	if err != nil {
		t.Fatal(err)
	}
	run := c.span("a", "nbac.Run", codes.Unset)
	first := c.span("a", "nbac.try", codes.Error, "nbac.try=1", "nbac.cause=lost-answer")
	second := c.span("a", "nbac.try", codes.Unset, "nbac.try=2")
	c.wantChild(trace.SpanContextFromContext(ctx), run)
	c.wantChild(run.SpanContext(), first)
	c.wantChild(run.SpanContext(), second)
	c.wantChild(first.SpanContext(), c.span("a", "nbac.Abort", codes.Unset))
	c.Settle()
	for _, s := range c.spans["b"].Ended() {
		if s.SpanContext().TraceID() != run.SpanContext().TraceID() {
			t.Errorf("node b has a span %s in another trace", s.Name())
		}
	}
	c.wantChild(second.SpanContext(), c.span("a", "nbac.transaction", codes.Unset, "nbac.outcome=committed"))
	if !within[0].Equal(first.SpanContext()) || !within[1].Equal(second.SpanContext()) {
		t.Errorf("the function ran in %v", within)
	}
}

func TestTheCallersChoiceNotToSampleHolds(t *testing.T) {
	stock, within := reporting()
	c := start(t, stock)
	if err := c.begin().Commit(c.caller(0, "")); err != nil {
		t.Fatal(err)
	}
	if got := <-within; got.IsSampled() || got.TraceID() != (trace.TraceID{1}) || len(c.spans["b"].Started()) > 0 {
		t.Errorf("Prepare ran in %+v, and %d spans were recorded", got, len(c.spans["b"].Started()))
	}
}

func TestAHugeTraceStateDoesNotCostTheTrace(t *testing.T) {
	stock, within := reporting()
	c := start(t, stock)
	var state []string
	for i := range 32 {
		state = append(state, fmt.Sprintf("v%d=%0250d", i, i))
	}
	if err := c.begin().Commit(c.caller(trace.FlagsSampled, strings.Join(state, ","))); err != nil {
		t.Fatal(err)
	}
	if got := <-within; got.TraceID() != (trace.TraceID{1}) {
		t.Errorf("Prepare ran in %+v", got)
	}
}

func TestAnAbortShowsWhoRefused(t *testing.T) {
	c := start(t, puppet.Resource{OnPrepare: puppet.Fail("none left \xff")})
	if err := c.begin().Commit(c.caller(trace.FlagsSampled, "")); !errors.Is(err, commit.ErrAborted) {
		t.Fatal(err)
	}
	root := c.span("a", "nbac.transaction", codes.Error, "nbac.outcome=aborted", "nbac.cause=refused")
	refusal := c.span("b", "nbac.Prepare", codes.Error)
	c.wantChild(root.SpanContext(), refusal)
	c.wantChild(root.SpanContext(), c.span("a", "nbac.Abort", codes.Unset))
	if got := refusal.Status().Description; got != "none left \uFFFD" {
		t.Errorf("the refusal reads %q", got)
	}
}

func TestDoubtIsNotShownAsAnAbort(t *testing.T) {
	giveUp := make(chan context.CancelFunc, 1)
	c := start(t, puppet.Resource{OnPrepare: func(ctx context.Context) error {
		(<-giveUp)()
		return puppet.Until(nil)(ctx)
	}})
	ctx, cancel := context.WithCancel(c.caller(trace.FlagsSampled, ""))
	giveUp <- cancel
	if err := c.begin().Commit(ctx); !errors.Is(err, commit.ErrInDoubt) {
		t.Fatal(err)
	}
	c.span("a", "nbac.transaction", codes.Error, "nbac.outcome=in-doubt")
}

func TestACommitAfterARestartIsStillInTheTrace(t *testing.T) {
	var mended atomic.Bool
	c := start(t, puppet.Resource{OnCommit: func(context.Context) error {
		if !mended.Load() {
			return errors.New("disk full")
		}
		return nil
	}})
	if err := c.begin().Decide(c.caller(trace.FlagsSampled, "")); err != nil {
		t.Fatal(err)
	}
	root := c.span("a", "nbac.transaction", codes.Unset).SpanContext()
	c.wantChild(root, c.span("b", "nbac.Commit", codes.Error))
	c.Crash("b")
	mended.Store(true)
	c.Restart("b")
	c.wantChild(root, c.span("b", "nbac.Commit", codes.Unset))
}
