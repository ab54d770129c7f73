// A service that describes itself to OpenTelemetry, which fails at run time if
// its SDK has been raised past the schema that it names.
package main

import (
	"log"

	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	semconv "go.opentelemetry.io/otel/semconv/v1.37.0"

	"github.com/nbac/nbac/commit/tracing"
)

func main() {
	own, err := resource.Merge(resource.Default(), resource.NewWithAttributes(semconv.SchemaURL, semconv.ServiceName("shop")))
	if err != nil {
		log.Fatal(err)
	}
	tracing.New(sdk.NewTracerProvider(sdk.WithResource(own)))
}
