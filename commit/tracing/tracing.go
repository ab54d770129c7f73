// Package tracing continues a caller's OpenTelemetry trace into each call of a
// resource, on whichever node that runs.
//
// Run gets the span "nbac.Run", with a child "nbac.try" for each try. That is the
// current span of the function's context. One that fails for a temporary cause
// names it in the attribute "nbac.cause".
//
// Commit and Decide get the span "nbac.transaction". Each try of a resource's
// method is a child of it, named "nbac.Prepare", "nbac.Commit" or "nbac.Abort",
// and is the current span of the method's context. The W3C trace context is
// logged with a Yes vote, so a Commit after a restart is still in the trace.
// An Abort that has no trace to belong to gets no span. Baggage does not travel,
// and no span holds a payload.
package tracing

import (
	"context"
	"errors"
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/nbac/nbac/commit"
)

const (
	txKey       attribute.Key = "nbac.tx"
	outcomeKey  attribute.Key = "nbac.outcome"
	causeKey    attribute.Key = "nbac.cause"
	resourceKey attribute.Key = "nbac.resource"
	tryKey      attribute.Key = "nbac.try"
	branchKey   attribute.Key = "nbac.branch"
)

// New returns a Config.Tracer whose spans go to provider, or to the global
// provider if that is nil. Set one on every node.
func New(provider trace.TracerProvider) commit.Tracer {
	if provider == nil {
		provider = otel.GetTracerProvider()
	}
	return tracer{provider.Tracer("github.com/nbac/nbac/commit/tracing")}
}

// tracer makes an OpenTelemetry span for each event that a node reports.
type tracer struct{ spans trace.Tracer }

var _ commit.RunTracer = tracer{}

func (t tracer) Run(ctx context.Context) (context.Context, func(error)) {
	ctx, span := t.spans.Start(ctx, "nbac.Run")
	return ctx, func(err error) { end(span, err) }
}

func (t tracer) Try(ctx context.Context, tx commit.ID, number int) (context.Context, []byte, func(string, error)) {
	ctx, span := t.spans.Start(ctx, "nbac.try", trace.WithAttributes(txKey.String(tx.String()), tryKey.Int(number)))
	return ctx, inject(ctx), func(cause string, err error) {
		if cause != "" {
			span.SetAttributes(causeKey.String(cause))
		}
		end(span, err)
	}
}

func (t tracer) Submit(ctx context.Context, tx commit.ID) ([]byte, func(error)) {
	ctx, span := t.spans.Start(ctx, "nbac.transaction",
		trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(txKey.String(tx.String())))
	return inject(ctx), func(err error) {
		var abort *commit.AbortError
		switch {
		case err == nil:
			span.SetAttributes(outcomeKey.String(commit.Committed.String()))
		case errors.As(err, &abort):
			span.SetAttributes(outcomeKey.String(commit.Aborted.String()), causeKey.String(abort.Cause.String()))
		default:
			span.SetAttributes(outcomeKey.String("in-doubt"))
		}
		end(span, err)
	}
}

func (t tracer) Call(ctx context.Context, carrier []byte, method, resource string, b commit.Branch) (context.Context, func(error)) {
	if method == "Abort" && len(carrier) == 0 {
		// Another node's try has ended unsent. Its span says so, and one here would be in no trace.
		return ctx, func(error) {}
	}
	ctx, span := t.spans.Start(extract(ctx, carrier), "nbac."+method, trace.WithSpanKind(trace.SpanKindServer),
		trace.WithAttributes(txKey.String(b.Tx.String()), resourceKey.String(resource), branchKey.String(b.Key)))
	return ctx, func(err error) { end(span, err) }
}

func end(span trace.Span, err error) {
	if err != nil {
		// An exporter drops a whole batch for one string that is not UTF-8.
		span.SetStatus(codes.Error, strings.ToValidUTF8(err.Error(), "\uFFFD"))
	}
	span.End()
}

// A carrier is the W3C traceparent, then a space and the tracestate if there
// is one. It is kept in logs, so the form is fixed.
const parentField, stateField = "traceparent", "tracestate"

// maxState is as much tracestate as W3C asks to have passed on. A longer one
// is dropped, lest the node drop the whole carrier.
const maxState = 512

func inject(ctx context.Context) []byte {
	fields := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, fields)
	state := fields[stateField]
	if state != "" && len(state) <= maxState {
		return []byte(fields[parentField] + " " + state)
	}
	return []byte(fields[parentField])
}

func extract(ctx context.Context, carrier []byte) context.Context {
	parent, state, _ := strings.Cut(string(carrier), " ")
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{parentField: parent, stateField: state})
}
