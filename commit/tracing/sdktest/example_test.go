package sdktest

import (
	"context"
	"fmt"
	"log"
	"os"

	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/tracing"
)

func Example() {
	spans := tracetest.NewSpanRecorder() // in place of your exporter
	provider := sdk.NewTracerProvider(sdk.WithSpanProcessor(spans))

	dir, _ := os.MkdirTemp("", "nbac")
	defer func() { _ = os.RemoveAll(dir) }()
	node, err := commit.Open(commit.Config{Name: "a", Dir: dir, Listen: "127.0.0.1:0", Tracer: tracing.New(provider)})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = node.Close() }()

	ctx, request := provider.Tracer("shop").Start(context.Background(), "checkout")
	tx := node.Begin(ctx)
	tx.Add("a", commit.NoOp, nil)
	fmt.Println(tx.Commit(ctx))
	request.End()

	for _, span := range spans.Ended() {
		fmt.Println(span.Name(), span.SpanContext().TraceID() == request.SpanContext().TraceID())
	}
	// Output:
	// <nil>
	// nbac.Prepare true
	// nbac.Commit true
	// nbac.transaction true
	// checkout true
}
