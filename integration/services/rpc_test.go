package services_test

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nbac/nbac/commit/grpctx"
	"github.com/nbac/nbac/internal/testkit/fleet"
)

const method = "/test.Service/Do"

// rpc is a gRPC service with one method, behind a proxy that alternates between replicas.
type rpc struct {
	conn     *grpc.ClientConn
	request  func(*http.Request)        // the proxy's changes to each request
	response func(*http.Response) error // and to the first response
}

type handler = func(ctx context.Context, r *fleet.Replica, arg string) error

func serveRPC(c *fleet.Case, s *fleet.Service, h handler, options ...grpctx.Option) *rpc {
	return serveWith(c, s, h, func(r *fleet.Replica) []grpc.ServerOption {
		return []grpc.ServerOption{grpc.ChainUnaryInterceptor(recovery, grpctx.UnaryServerInterceptor(r.Node, options...))}
	})
}

func recovery(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (reply any, err error) {
	defer func() {
		if recover() != nil {
			err = status.Error(codes.Internal, "recovered")
		}
	}()
	return next(ctx, req)
}

// listen serves h at a replica. The reply is the argument.
func listen(c *fleet.Case, r *fleet.Replica, h handler, options ...grpc.ServerOption) (addr string) {
	server := grpc.NewServer(options...)
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	do := func(ctx context.Context, req any) (any, error) {
		return req, h(ctx, r, req.(*wrapperspb.StringValue).GetValue())
	}
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "test.Service", Methods: []grpc.MethodDesc{{
		MethodName: "Do",
		Handler: func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			req := new(wrapperspb.StringValue)
			if err := decode(req); err != nil {
				return nil, err
			}
			return intercept(ctx, req, &grpc.UnaryServerInfo{FullMethod: method}, do)
		},
	}}}, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	c.Must(err)
	go func() { _ = server.Serve(listener) }()
	c.Cleanup(server.Stop)
	return listener.Addr().String()
}

func serveWith(c *fleet.Case, s *fleet.Service, h handler, options func(*fleet.Replica) []grpc.ServerOption) *rpc {
	var addrs []string
	for _, r := range s.Replicas {
		addrs = append(addrs, listen(c, r, h, options(r)...))
	}
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	var turn, answers atomic.Int64
	service := new(rpc)
	proxy := httptest.NewUnstartedServer(&httputil.ReverseProxy{
		Transport: &http.Transport{Protocols: &h2c}, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme, p.Out.URL.Host = "http", addrs[int(turn.Add(1)-1)%len(addrs)]
			if service.request != nil {
				service.request(p.Out)
			}
		},
		ModifyResponse: func(resp *http.Response) error {
			if service.response == nil || answers.Add(1) > 1 {
				return nil
			}
			return service.response(resp)
		},
	})
	proxy.Config.Protocols = &h2c
	proxy.Start()
	c.Cleanup(proxy.Close)
	service.conn = dial(c, proxy.Listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	return service
}

func dial(c *fleet.Case, addr string, credentials grpc.DialOption) *grpc.ClientConn {
	// All of a case's connections have one target, as if a resolver gave the address.
	resolve := func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}
	conn, err := grpc.NewClient("passthrough:///"+c.Table, credentials, grpc.WithContextDialer(resolve), grpc.WithAuthority("127.0.0.1"),
		grpc.WithChainUnaryInterceptor(grpctx.UnaryClientInterceptor()), grpc.WithChainStreamInterceptor(grpctx.StreamClientInterceptor()))
	c.Must(err)
	c.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (s *rpc) call(ctx context.Context, arg string, options ...grpc.CallOption) error {
	var reply wrapperspb.StringValue
	err := s.conn.Invoke(ctx, method, wrapperspb.String(arg), &reply, options...)
	if err == nil && reply.GetValue() != arg {
		return status.Errorf(codes.DataLoss, "the reply to %q is %q", arg, reply.GetValue())
	}
	return err
}

// try is call by a caller that ignores the result.
func (s *rpc) try(ctx context.Context) error {
	_ = s.call(ctx, "stock")
	return nil
}
