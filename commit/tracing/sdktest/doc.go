// Package sdktest tests package tracing with the OpenTelemetry SDK. It is a
// module of its own, so that importing nbac never raises a user's SDK.
package sdktest
