package services_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/grpctx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// after is a handler that inserts its argument, and then does more.
func after(c *fleet.Case, more func() error) handler {
	return func(ctx context.Context, r *fleet.Replica, arg string) error {
		if err := c.Put(ctx, r, arg); err != nil {
			return err
		}
		return more()
	}
}

func failing(code codes.Code) func() error { return func() error { return status.Error(code, "no") } }

func forbidden(c *fleet.Case) handler {
	return func(context.Context, *fleet.Replica, string) error { c.Error("the handler ran"); return nil }
}

// upsert is a handler whose first call inserts a row, which the later ones need.
func upsert(c *fleet.Case) handler {
	return func(ctx context.Context, r *fleet.Replica, arg string) error {
		if arg == "first" {
			return c.Put(ctx, r, "row")
		}
		return c.Bump(ctx, r, "row")
	}
}

func TestGRPC(t *testing.T) {
	fleet.Cases{
		"success is part of the transaction, with the calls that it made": func(c *fleet.Case) {
			inner := c.Do(c.Stock, c.Put)
			s := serveRPC(c, c.Stock, func(ctx context.Context, r *fleet.Replica, arg string) error {
				return errors.Join(c.Put(ctx, r, arg), inner.Call(ctx, "by HTTP"))
			})
			sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { c.Must(s.call(ctx, "a")); return errChangeOfMind }), "change of mind")
			c.Holds(c.Stock, "")
			c.Committed(c.Run(serveRPC(c, c.Stock, c.Put).try), 1, "order", "stock")
		},
		"an error after SQL dooms, whatever its code": func(c *fleet.Case) {
			for _, code := range []codes.Code{codes.NotFound, codes.Unavailable} {
				c.Doomed(c.Run(serveRPC(c, c.Stock, after(c, failing(code))).try), "did work, and then failed")
			}
		},
		"an allowed code passes, and reaches the caller": func(c *fleet.Case) {
			s := serveRPC(c, c.Stock, after(c, failing(codes.NotFound)), grpctx.Allow(codes.NotFound))
			c.Committed(c.Run(func(ctx context.Context) error {
				for _, id := range []string{"a", "b"} {
					if err := s.call(ctx, id); status.Code(err) != codes.NotFound {
						c.Errorf("got %v", err)
					}
				}
				return nil
			}), 1, "order", "a b")
		},
		"a panic dooms": func(c *fleet.Case) {
			c.Doomed(c.Run(serveRPC(c, c.Stock, after(c, func() error { panic("x") })).try), "panicked")
		},
		"a temporary failure travels back": func(c *fleet.Case) {
			var calls atomic.Int32
			s := serveRPC(c, c.Stock, func(ctx context.Context, r *fleet.Replica, arg string) error {
				if calls.Add(1) == 1 {
					c.Break(ctx, r)
				}
				return c.Put(ctx, r, arg)
			})
			c.Committed(c.Run(s.try), 2, "order", "stock")
		},
		"a lost answer is temporary": func(c *fleet.Case) {
			s := serveRPC(c, c.Stock, c.Put)
			s.response = func(*http.Response) error { return io.EOF }
			c.Committed(c.Run(s.try), 2, "order", "stock")
		},
		"a stream that is reset is temporary": func(c *fleet.Case) {
			s := serveRPC(c, c.Stock, c.Put)
			s.response = func(resp *http.Response) error {
				_, err := io.ReadAll(resp.Body)
				resp.Body = io.NopCloser(iotest.ErrReader(io.ErrClosedPipe))
				return err
			}
			c.Committed(c.Run(s.try), 2, "order", "stock")
		},
		"a dropped acknowledgement dooms for good": func(c *fleet.Case) {
			s := serveRPC(c, c.Stock, c.Put)
			s.response = func(resp *http.Response) error {
				body, err := io.ReadAll(resp.Body)
				resp.Body = io.NopCloser(bytes.NewReader(body))
				resp.Trailer.Del("nbac-ack")
				return err
			}
			c.Doomed(c.Run(s.try), "bears no acknowledgement")
		},
		"success that turns into an error is temporary, as over HTTP": func(c *fleet.Case) {
			var spoiled atomic.Bool
			s := serveWith(c, c.Stock, c.Put, func(r *fleet.Replica) []grpc.ServerOption {
				spoil := func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
					reply, err := next(ctx, req)
					if spoiled.Swap(true) {
						return reply, err
					}
					return nil, status.Error(codes.Internal, "the reply is invalid")
				}
				return []grpc.ServerOption{grpc.ChainUnaryInterceptor(spoil, grpctx.UnaryServerInterceptor(r.Node))}
			})
			c.Doomed(c.Run(s.try, commit.WithTries(1)), "the reply is invalid")
			spoiled.Store(false)
			c.Committed(c.Run(s.try), 2, "order", "stock")
		},
		"a server with no interceptor is not called again": func(c *fleet.Case) {
			s := serveWith(c, c.Stock, func(context.Context, *fleet.Replica, string) error { return nil }, func(*fleet.Replica) []grpc.ServerOption {
				return []grpc.ServerOption{grpc.UnaryInterceptor(recovery)}
			})
			c.Doomed(c.Run(s.try), "the handler is not wrapped")
		},
		"a ticket that is dropped or forged is refused": func(c *fleet.Case) {
			for why, change := range map[string]func(*http.Request){
				"bears no transaction": func(r *http.Request) { r.Header.Del("nbac-tx") },
				"no member":            func(r *http.Request) { r.Header.Set("nbac-tx", r.Header.Get("nbac-tx")+"x") },
			} {
				s := serveRPC(c, c.Stock, forbidden(c))
				s.request = change
				c.Doomed(c.Run(s.try), why)
			}
		},
		"a call outside any is refused, but for health and those that opt out": func(c *fleet.Case) {
			s := serveRPC(c, c.Stock, forbidden(c), grpctx.Optional("/test.Service/D"))
			sqltest.ExpectError(c, s.call(c.Ctx, ""), "FailedPrecondition")
			_, err := grpc_health_v1.NewHealthClient(s.conn).Check(c.Ctx, &grpc_health_v1.HealthCheckRequest{})
			c.Must(err)
			c.Must(serveRPC(c, c.Stock, c.Put, grpctx.Optional("/test.Service/")).call(c.Ctx, "plain"))
			c.Holds(c.Stock, "plain")
		},
		"a second call sees the first one's writes, and keeps its metadata": func(c *fleet.Case) {
			s := serveRPC(c, c.Stock, func(ctx context.Context, r *fleet.Replica, arg string) error {
				echo := metadata.MD{"echo": metadata.ValueFromIncomingContext(ctx, "who")}
				return errors.Join(upsert(c)(ctx, r, arg), grpc.SetHeader(ctx, echo), grpc.SetTrailer(ctx, echo))
			})
			var header, trailer metadata.MD
			c.Committed(c.Run(func(ctx context.Context) error {
				ctx = metadata.AppendToOutgoingContext(ctx, "who", "me")
				return errors.Join(s.call(ctx, "first"), s.call(ctx, "second", grpc.Header(&header), grpc.Trailer(&trailer)))
			}), 1, "order", "row=1")
			if len(header["echo"]) != 1 || len(trailer["echo"]) != 1 {
				c.Errorf("got %v and %v", header, trailer)
			}
		},
		"passing a call on over TLS takes credentials": func(c *fleet.Case) {
			certified := httptest.NewTLSServer(nil)
			certified.Close()
			trust := grpc.WithTransportCredentials(credentials.NewTLS(certified.Client().Transport.(*http.Transport).TLSClientConfig))
			toEach := func(options ...grpctx.Option) func(context.Context) error {
				var direct []rpc
				for _, r := range c.Stock.Replicas {
					addr := listen(c, r, upsert(c), grpc.Creds(credentials.NewTLS(certified.TLS)), grpc.UnaryInterceptor(grpctx.UnaryServerInterceptor(r.Node, options...)))
					direct = append(direct, rpc{conn: dial(c, addr, trust)})
				}
				return func(ctx context.Context) error { _, _ = direct[0].call(ctx, "first"), direct[1].try(ctx); return nil }
			}
			c.Doomed(c.Run(toEach()), "grpctx.ForwardWith")
			c.Committed(c.Run(toEach(grpctx.ForwardWith(trust))), 1, "order", "row=1")
		},
		"a call back sees its caller's writes": func(c *fleet.Case) {
			back := serveRPC(c, c.Orders, c.Bump)
			s := serveRPC(c, c.Stock, func(ctx context.Context, _ *fleet.Replica, _ string) error { return back.call(ctx, "order") })
			c.Committed(c.Run(s.try), 1, "order=1", "")
		},
		"a stream dooms": func(c *fleet.Case) {
			client := grpc_health_v1.NewHealthClient(serveRPC(c, c.Stock, c.Put).conn)
			c.Doomed(c.Run(func(ctx context.Context) error {
				_, _ = client.Watch(ctx, &grpc_health_v1.HealthCheckRequest{})
				return nil
			}), "is a stream")
		},
	}.Each(t, fleet.Options{})
}
