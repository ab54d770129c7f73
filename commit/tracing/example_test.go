package tracing_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"go.opentelemetry.io/otel"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/tracing"
)

func Example() {
	provider := otel.GetTracerProvider() // or your SDK's

	dir, _ := os.MkdirTemp("", "nbac")
	defer func() { _ = os.RemoveAll(dir) }()
	node, err := commit.Open(commit.Config{Name: "a", Dir: dir, Listen: "127.0.0.1:0", Tracer: tracing.New(provider)})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = node.Close() }()

	// The transaction's span is a child of this one.
	ctx, request := provider.Tracer("shop").Start(context.Background(), "checkout")
	defer request.End()
	tx := node.Begin(ctx)
	tx.Add("a", commit.NoOp, nil)
	fmt.Println(tx.Commit(ctx))
	// Output: <nil>
}
