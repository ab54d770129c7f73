// A service with gRPC and OpenTelemetry. Each release of gRPC requires a recent SDK,
// and this fails at run time if that has been raised past the schema that it names.
package main

import (
	"log"

	"go.opentelemetry.io/otel/sdk/resource"
	semconv "go.opentelemetry.io/otel/semconv/v1.37.0"

	"github.com/nbac/nbac/commit/grpctx"
)

var _ = grpctx.UnaryClientInterceptor

func main() {
	_, err := resource.Merge(resource.Default(), resource.NewWithAttributes(semconv.SchemaURL, semconv.ServiceName("shop")))
	if err != nil {
		log.Fatal(err)
	}
}
