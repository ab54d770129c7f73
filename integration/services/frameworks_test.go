package services_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	echo4 "github.com/labstack/echo/v4"
	echo4middleware "github.com/labstack/echo/v4/middleware"
	"github.com/labstack/echo/v5"
	echomiddleware "github.com/labstack/echo/v5/middleware"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func init() {
	gin.SetMode(gin.ReleaseMode)
	gin.DefaultErrorWriter = io.Discard
}

// action is the body of a handler. It gets the context that the framework's users
// pass to SQL, and returns the status to answer with, or 0 to write nothing.
type action func(ctx context.Context) (status int)

// middleware is httptx.Middleware, or one that does nothing.
type middleware = func(http.Handler) http.Handler

func noMiddleware(next http.Handler) http.Handler { return next }

// frameworks serve an action, each in the way that its own manual shows.
var frameworks = map[string]func(middleware, action) http.Handler{
	"net/http": func(join middleware, do action) http.Handler { return join(plainHandler(do)) },
	"chi": func(join middleware, do action) http.Handler {
		router := chi.NewRouter()
		router.Use(chimiddleware.Compress(5), chimiddleware.Timeout(time.Minute), join)
		router.Post("/*", plainHandler(do))
		return router
	},
	"gin": func(join middleware, do action) http.Handler {
		engine := gin.New()
		engine.POST("/:route", func(c *gin.Context) {
			status := do(c)
			if status != 0 {
				c.JSON(status, gin.H{"status": status})
			}
		})
		return join(engine)
	},
	"echo, as its middleware": func(join middleware, do action) http.Handler {
		e := echoServing(do)
		e.Use(echo.WrapMiddleware(join))
		return e
	},
	"echo, inside its Gzip": func(join middleware, do action) http.Handler {
		e := echoServing(do)
		e.Use(echomiddleware.Gzip(), echo.WrapMiddleware(join))
		return e
	},
	"echo, wrapped whole": func(join middleware, do action) http.Handler { return join(echoServing(do)) },
	"echo 4, as its middleware": func(join middleware, do action) http.Handler {
		e := echo4Serving(do)
		e.Use(echo4.WrapMiddleware(join))
		return e
	},
	"echo 4, inside its Gzip": func(join middleware, do action) http.Handler {
		e := echo4Serving(do)
		e.Use(echo4middleware.Gzip(), echo4.WrapMiddleware(join))
		return e
	},
	"echo 4, wrapped whole": func(join middleware, do action) http.Handler { return join(echo4Serving(do)) },
}

func plainHandler(do action) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		status := do(r.Context())
		if status != 0 {
			w.WriteHeader(status)
			fmt.Fprint(w, status)
		}
	}
}

func echoServing(do action) *echo.Echo {
	e := echo.New()
	e.POST("/:route", func(c *echo.Context) error {
		status := do(c.Request().Context())
		switch {
		case status >= http.StatusBadRequest:
			return echo.NewHTTPError(status, "no") // Echo writes this only after all its middleware has returned.
		case status != 0:
			return c.JSON(status, status)
		}
		return nil
	})
	return e
}

func echo4Serving(do action) *echo4.Echo {
	e := echo4.New()
	e.POST("/:route", func(c echo4.Context) error {
		status := do(c.Request().Context())
		switch {
		case status >= http.StatusBadRequest:
			return echo4.NewHTTPError(status, "no")
		case status != 0:
			return c.JSON(status, status)
		}
		return nil
	})
	return e
}

// seen returns the status and the body of an answer.
func seen(ctx context.Context, route *fleet.Route) string {
	resp, err := route.Post(ctx, "")
	if err != nil {
		return err.Error()
	}
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprint(resp.StatusCode, " ", string(body), " ", errors.Join(err, resp.Body.Close()))
}

// conduct is what a handler does, and what must come of it.
type conduct struct {
	writes bool
	status int
}

func (k conduct) action(c *fleet.Case, r *fleet.Replica) action {
	return func(ctx context.Context) int {
		query := "UPDATE items SET n = n + 1"
		if !k.writes {
			query = "SELECT count(*) FROM items"
		}
		_, err := r.SQL.ExecContext(ctx, c.SQL(query))
		if err != nil {
			return http.StatusTeapot
		}
		return k.status
	}
}

// Each handler is called outside any transaction, inside one that aborts, and inside
// one that tries to commit. Its caller must see the same each time.
func TestFrameworks(t *testing.T) {
	cases := make(fleet.Cases)
	for name, serve := range frameworks {
		for _, k := range []conduct{{true, 0}, {true, 201}, {true, 409}, {true, 500}, {false, 200}, {false, 404}, {false, 500}} {
			if name == "echo, inside its Gzip" && k == (conduct{true, 500}) {
				continue // It fails with the cause instead: see TestMiddlewareAroundAHandler.
			}
			cases[fmt.Sprintf("%s %+v", name, k)] = func(c *fleet.Case) {
				sqltest.Exec(c, c.Stock.DB.DB, c.SQL("INSERT INTO items (id) VALUES ('row')"))
				plain := c.Mount(c.Stock, func(r *fleet.Replica) http.Handler { return serve(noMiddleware, k.action(c, r)) })
				want := seen(c.Ctx, plain)
				sqltest.Exec(c, c.Stock.DB.DB, c.SQL("UPDATE items SET n = 0"))

				joined := c.Mount(c.Stock, func(r *fleet.Replica) http.Handler { return serve(httptx.Middleware(r.Node), k.action(c, r)) })
				calling := func(times int, result error) func(context.Context) error {
					return func(ctx context.Context) error {
						for range times {
							got := seen(ctx, joined)
							if got != want {
								c.Errorf("inside, the caller saw %q; outside, %q", got, want)
							}
						}
						return result
					}
				}
				sqltest.ExpectError(c, c.Run(calling(1, errChangeOfMind)), "change of mind")
				c.Holds(c.Stock, "row")

				switch {
				case !k.writes:
					c.Committed(c.Run(calling(2, nil)), 1, "order", "row")
				case k.status < http.StatusBadRequest:
					c.Committed(c.Run(calling(2, nil)), 1, "order", "row=2")
				default:
					sqltest.ExpectError(c, c.Run(calling(1, nil), commit.WithTries(1)), fmt.Sprint(k.status))
					c.Holds(c.Orders, "")
					c.Holds(c.Stock, "row")
				}
			}
		}
	}
	cases.Each(t, fleet.Options{}, sqltest.Postgres)
}

func TestMiddlewareAroundAHandler(t *testing.T) {
	fleet.Cases{
		"a panic that gin recovers dooms": func(c *fleet.Case) {
			route := c.Mount(c.Stock, func(r *fleet.Replica) http.Handler {
				engine := gin.New()
				engine.Use(gin.Recovery())
				engine.POST("/:route", func(g *gin.Context) {
					_ = c.Put(g, r, "stock")
					panic("x")
				})
				return httptx.Handler(r.Node, engine)
			})
			c.Doomed(c.Run(route.Try), "answered 500")
		},
		"a 500 that is written past the wrapper gets one more try, as it may be a proxy's": func(c *fleet.Case) {
			route := c.Mount(c.Stock, func(r *fleet.Replica) http.Handler {
				return frameworks["echo, inside its Gzip"](httptx.Middleware(r.Node), func(ctx context.Context) int {
					_ = c.Put(ctx, r, "stock")
					return http.StatusInternalServerError
				})
			})
			err := c.Run(route.Try)
			sqltest.ExpectError(c, err, "code around it then answered 500")
			if c.Tries != 2 || commit.IsTemporary(err) {
				c.Errorf("got %v after %d tries, want a permanent abort at the second", err, c.Tries)
			}
			c.Holds(c.Orders, "")
			c.Holds(c.Stock, "")
		},
		"a call with gin's context joins too": func(c *fleet.Case) {
			inner := c.Do(c.Stock, c.Put)
			route := c.Mount(c.Orders, func(r *fleet.Replica) http.Handler {
				engine := gin.New()
				engine.POST("/:route", func(g *gin.Context) {
					ctx, cancel := context.WithTimeout(g, time.Minute)
					defer cancel()
					_ = inner.Call(ctx, "stock")
				})
				return httptx.Handler(r.Node, engine)
			})
			c.Committed(c.Run(route.Try), 1, "order", "stock")
		},
		"a handler that chi's Timeout has given up on does not commit": func(c *fleet.Case) {
			route := c.Mount(c.Stock, func(r *fleet.Replica) http.Handler {
				slow := http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
					_ = c.Put(context.WithoutCancel(req.Context()), r, "stock")
					<-req.Context().Done()
				})
				return chimiddleware.Timeout(20 * time.Millisecond)(httptx.Handler(r.Node, slow))
			})
			c.Doomed(c.Run(route.Try, commit.WithTries(1)), "its request had ended")
		},
		"a transport that is wrapped twice carries once": func(c *fleet.Case) {
			route := c.Do(c.Stock, c.Put)
			client := &http.Client{Transport: httptx.Transport(relay{httptx.Transport(nil)})}
			c.Committed(c.Run(func(ctx context.Context) error {
				req := httptest.NewRequestWithContext(ctx, http.MethodPost, route.URL+"?arg=stock", nil)
				req.RequestURI = ""
				resp, err := client.Do(req)
				c.Must(err)
				return resp.Body.Close()
			}), 1, "order", "stock")
		},
	}.Each(t, fleet.Options{}, sqltest.Postgres)
}

// relay is a transport such as one that traces, which copies each request.
type relay struct{ next http.RoundTripper }

func (r relay) RoundTrip(req *http.Request) (*http.Response, error) {
	return r.next.RoundTrip(req.Clone(req.Context()))
}
