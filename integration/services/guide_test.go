package services_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/grpctx"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/integration"
)

// docs/guide/frameworks.md quotes this file.

// Each function mounts a route that tells whether it ran in a transaction.
var guideServers = map[string]func(*commit.Node, http.HandlerFunc) http.Handler{
	"chi": func(node *commit.Node, reserve http.HandlerFunc) http.Handler {
		router := chi.NewRouter()
		router.With(httptx.Middleware(node)).Post("/reserve", reserve)
		return router
	},
	"echo": func(node *commit.Node, handler http.HandlerFunc) http.Handler {
		e := echo.New()
		reserve := echo.WrapHandler(handler)
		e.POST("/reserve", reserve, echo.WrapMiddleware(httptx.Middleware(node)))
		return e
	},
	"gin": func(node *commit.Node, handler http.HandlerFunc) http.Handler {
		engine := gin.New()
		engine.POST("/reserve", func(c *gin.Context) { handler(c.Writer, c.Request.WithContext(c)) })
		server := &http.Server{Handler: httptx.Handler(node, engine, httptx.Optional())}
		return server.Handler
	},
	"net/http": func(node *commit.Node, reserve http.HandlerFunc) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("POST /reserve", httptx.Handler(node, reserve, httptx.Optional()))
		return mux
	},
}

func TestTheGuidesServersJoinATransaction(t *testing.T) {
	t.Parallel()
	c := integration.Start(t, integration.Options{})
	client := &http.Client{Transport: httptx.Transport(nil)}
	for name, serve := range guideServers {
		joined := make(chan commit.ID, 1)
		server := httptest.NewServer(serve(c.Node("b"), func(_ http.ResponseWriter, r *http.Request) {
			id, _ := commit.Current(r.Context())
			joined <- id
		}))
		var begun commit.ID
		err := c.Node("a").Run(t.Context(), func(ctx context.Context, tx *commit.Tx) error {
			begun = tx.ID()
			req, _ := http.NewRequestWithContext(ctx, http.MethodPost, server.URL+"/reserve", nil)
			resp, err := client.Do(req)
			if err != nil {
				return err
			}
			return resp.Body.Close()
		}, commit.WithTries(1))
		server.Close()
		if err != nil || len(joined) == 0 || <-joined != begun {
			t.Errorf("the handler under %s did not join the transaction (%v)", name, err)
		}
	}
}

// This is only compiled. The other tests of this package run the same interceptors.
var _ = func(node *commit.Node, target string) (*grpc.Server, *grpc.ClientConn, error) {
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(grpctx.UnaryServerInterceptor(node)))
	credentials := grpc.WithTransportCredentials(insecure.NewCredentials())
	conn, err := grpc.NewClient(target, credentials,
		grpc.WithChainUnaryInterceptor(grpctx.UnaryClientInterceptor()),
		grpc.WithChainStreamInterceptor(grpctx.StreamClientInterceptor()))
	return server, conn, err
}
