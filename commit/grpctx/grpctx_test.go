package grpctx_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/grpctx"
	"github.com/nbac/nbac/integration"
)

// These tests need no database. Those with replicas and SQL are in integration/services.

// serve starts a server with one method, and returns a function that calls it.
// The client has its interceptor twice, as it may when two layers each add one.
func serve(t *testing.T, handler func(context.Context) error, interceptors ...grpc.UnaryServerInterceptor) (call func(context.Context) error) {
	const method = "/test.Service/Do"
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(interceptors...))
	do := func(ctx context.Context, req any) (any, error) { return req, handler(ctx) }
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "test.Service", Methods: []grpc.MethodDesc{{
		MethodName: "Do",
		Handler: func(_ any, ctx context.Context, _ func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			return intercept(ctx, new(emptypb.Empty), &grpc.UnaryServerInfo{FullMethod: method}, do)
		},
	}}}, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)

	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithChainUnaryInterceptor(grpctx.UnaryClientInterceptor(), grpctx.UnaryClientInterceptor()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return func(ctx context.Context) error {
		return conn.Invoke(ctx, method, new(emptypb.Empty), new(emptypb.Empty))
	}
}

func TestWhatAnAnswerDoesToTheTransaction(t *testing.T) {
	node := integration.OpenService(t, nil).Node
	join := grpctx.UnaryServerInterceptor(node)
	allowing := grpctx.UnaryServerInterceptor(node, grpctx.Allow(codes.NotFound))
	notFound := status.Error(codes.NotFound, "no")

	for name, test := range map[string]struct {
		works        bool
		answer       error
		interceptors []grpc.UnaryServerInterceptor
		doom         string // It is empty if the transaction commits.
	}{
		"success":                          {true, nil, []grpc.UnaryServerInterceptor{join}, ""},
		"an error with no work":            {false, notFound, []grpc.UnaryServerInterceptor{join}, ""},
		"an error after work":              {true, notFound, []grpc.UnaryServerInterceptor{join}, "did work, and then failed"},
		"an allowed error":                 {true, notFound, []grpc.UnaryServerInterceptor{allowing}, ""},
		"success through two interceptors": {true, nil, []grpc.UnaryServerInterceptor{join, join}, ""},
	} {
		call := serve(t, func(ctx context.Context) error {
			if !test.works {
				return test.answer
			}
			return errors.Join(test.answer, node.Run(ctx, func(_ context.Context, tx *commit.Tx) error {
				tx.Add(node.Name(), commit.NoOp, nil)
				return nil
			}))
		}, test.interceptors...)
		err := node.Run(t.Context(), func(ctx context.Context, _ *commit.Tx) error {
			answer := call(ctx)
			if status.Code(answer) != status.Code(test.answer) {
				t.Errorf("%s: the caller got %v", name, answer)
			}
			return nil
		})
		if (err == nil) != (test.doom == "") || err != nil && !strings.Contains(err.Error(), test.doom) {
			t.Errorf("%s: got %v, want %q", name, err, test.doom)
		}
	}
}

func TestACallOutsideATransaction(t *testing.T) {
	node := integration.OpenService(t, nil).Node
	succeed := func(context.Context) error { return nil }
	err := serve(t, succeed, grpctx.UnaryServerInterceptor(node))(t.Context())
	if status.Code(err) != codes.FailedPrecondition {
		t.Errorf("got %v", err)
	}
	err = serve(t, succeed, grpctx.UnaryServerInterceptor(node, grpctx.Optional("/test.Service/")))(t.Context())
	if err != nil {
		t.Errorf("with Optional, got %v", err)
	}
}
