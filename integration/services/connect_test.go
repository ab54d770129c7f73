package services_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

type text = wrapperspb.StringValue

// connectService is a ConnectRPC service at each replica. Both of its methods insert
// their argument, and then fail if that starts with "bad".
type connectService struct {
	unary, stream []*connect.Client[text, text] // By replica.
}

func serveConnect(c *fleet.Case, protocol connect.ClientOption, options ...httptx.Option) connectService {
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	client := &http.Client{Transport: httptx.Transport(&http.Transport{Protocols: &h2c})}
	c.Cleanup(client.CloseIdleConnections)

	var s connectService
	for _, r := range c.Stock.Replicas {
		do := func(ctx context.Context, arg string) error {
			err := c.Put(ctx, r, arg)
			if err == nil && strings.HasPrefix(arg, "bad") {
				return connect.NewError(connect.CodeNotFound, errors.New("no"))
			}
			return err
		}
		mux := http.NewServeMux()
		mux.Handle("/s/Unary", connect.NewUnaryHandler("/s/Unary", func(ctx context.Context, req *connect.Request[text]) (*connect.Response[text], error) {
			return connect.NewResponse(req.Msg), do(ctx, req.Msg.GetValue())
		}))
		mux.Handle("/s/Stream", connect.NewServerStreamHandler("/s/Stream", func(ctx context.Context, req *connect.Request[text], out *connect.ServerStream[text]) error {
			err := do(ctx, req.Msg.GetValue())
			return errors.Join(out.Send(req.Msg), err)
		}))

		// A replica's port is its own, as on a laptop.
		server := httptest.NewUnstartedServer(nil)
		server.Config.Handler = httptx.Handler(r.Node, mux, append(options, httptx.Advertise(server.Listener.Addr().String()))...)
		server.Config.Protocols = &h2c
		server.Start()
		c.Cleanup(server.Close)
		s.unary = append(s.unary, connect.NewClient[text, text](client, server.URL+"/s/Unary", protocol))
		s.stream = append(s.stream, connect.NewClient[text, text](client, server.URL+"/s/Stream", protocol))
	}
	return s
}

func (s connectService) call(ctx context.Context, replica int, streamed bool, arg string) error {
	req := connect.NewRequest(wrapperspb.String(arg))
	if !streamed {
		_, err := s.unary[replica].CallUnary(ctx, req)
		return err
	}
	stream, err := s.stream[replica].CallServerStream(ctx, req)
	if err != nil {
		return err
	}
	messages := 0
	for stream.Receive() {
		messages++
	}
	if stream.Err() == nil && messages != 1 {
		return fmt.Errorf("the stream had %d messages", messages)
	}
	return errors.Join(stream.Err(), stream.Close())
}

func TestConnectRPC(t *testing.T) {
	t.Parallel()
	protocols := map[string]connect.ClientOption{"Connect": connect.WithProtoJSON(), "gRPC": connect.WithGRPC(), "gRPC-Web": connect.WithGRPCWeb()}
	for name, protocol := range protocols {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := fleet.New(t, sqltest.Postgres, fleet.Options{}).Case(t)
			s := serveConnect(c, protocol)
			allowing := serveConnect(c, protocol, httptx.Allow(http.StatusNotFound))
			for _, streamed := range []bool{false, true} {
				failing := func(s connectService) func(context.Context) error {
					return func(ctx context.Context) error {
						err := s.call(ctx, 0, streamed, "bad")
						if connect.CodeOf(err) != connect.CodeNotFound {
							c.Errorf("streamed is %v, and the caller got %v", streamed, err)
						}
						return nil
					}
				}
				c.Doomed(c.Run(failing(s)), "did work, and then answered")
				c.Committed(c.Run(failing(allowing)), 1, "order", "bad")
				emptyBoth(c)

				// The second call is passed on.
				c.Committed(c.Run(func(ctx context.Context) error {
					return errors.Join(s.call(ctx, 0, streamed, "a"), s.call(ctx, 1, streamed, "b"))
				}), 1, "order", "a b")
				emptyBoth(c)
			}
		})
	}
}

func emptyBoth(c *fleet.Case) {
	sqltest.Exec(c, c.Orders.DB.DB, c.SQL("DELETE FROM items"))
	sqltest.Exec(c, c.Stock.DB.DB, c.SQL("DELETE FROM items"))
}
