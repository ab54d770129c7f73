package grpctx

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// Option is an option of [UnaryServerInterceptor].
type Option func(*server)

// Optional also lets in calls that bear no transaction, whose SQL then commits
// at once. Each name is a method's, as in "/shop.Stock/List", or ends in "/" to
// cover a service. The standard health check is always let in.
func Optional(methods ...string) Option {
	return func(s *server) { s.optional = append(s.optional, methods...) }
}

// Allow lets a handler fail with these codes, such as NotFound, and keep its
// work in the transaction.
func Allow(allowed ...codes.Code) Option {
	return func(s *server) { s.allowed = append(s.allowed, allowed...) }
}

// Advertise gives the host:port at which the service's other replicas reach
// this server. It is needed unless each replica has a host of its own, and all listen
// on the same port.
func Advertise(addr string) Option { return func(s *server) { s.advertise = addr } }

// ForwardWith gives the options with which another replica is dialled, to pass a
// call on. A server that has credentials needs it.
func ForwardWith(options ...grpc.DialOption) Option {
	return func(s *server) { s.dial = append(s.dial, options...) }
}

// UnaryServerInterceptor runs each handler as part of its caller's transaction,
// which the context carries. It refuses a call that bears none with
// FailedPrecondition, and one whose transaction no member signed with
// PermissionDenied.
//
// The transaction is doomed if the handler panics, or may have changed something and
// then returns an error, or finds that its context has ended. Its work must end before it returns.
//
// If another replica of this service holds work of the transaction, the call is
// passed on to it, and the handler does not run here.
func UnaryServerInterceptor(node *commit.Node, options ...Option) grpc.UnaryServerInterceptor {
	s := &server{node: node, optional: []string{"/grpc.health.v1.Health/"}}
	for _, o := range options {
		o(s)
	}
	if node != nil {
		s.entrance = ambient.HostOf(node).NewEntrance("grpc", s.advertise, ambient.Caller(1))
	}
	return s.intercept
}

// server is what UnaryServerInterceptor makes of its options. It does not change afterwards.
type server struct {
	node      *commit.Node
	optional  []string
	allowed   []codes.Code
	advertise string
	dial      []grpc.DialOption
	entrance  ambient.Entrance
}

func (s *server) intercept(ctx context.Context, req any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	method := info.FullMethod
	md, _ := metadata.FromIncomingContext(ctx) // a copy
	tickets := md.Get(ticketKey)
	if len(tickets) == 0 {
		if _, inside := commit.Current(ctx); inside {
			return next(ctx, req)
		}
		if s.isOptional(method) {
			return next(ambient.LetIn(ctx), req)
		}
		return nil, status.Error(codes.FailedPrecondition, "the call bears no transaction: it has no "+ticketKey+" metadata")
	}
	// A handler that copied the ticket to a call of its own would have work done
	// that nobody reports.
	md.Delete(ticketKey)
	joining := ambient.WithEntrance(metadata.NewIncomingContext(ctx, md), s.entrance)
	joined, visit, err := s.node.Join(joining, tickets[0], "grpc", s.addr(ctx))
	if err != nil {
		return nil, status.Error(codes.PermissionDenied, err.Error())
	}
	part := ambient.From(joined)
	joined = withOriginalCaller(joined, part.Peer())

	err = errPanicked
	defer func() {
		var failure error
		code := status.Code(err)
		if errors.Is(err, errPanicked) {
			_ = commit.Doom(joined, fmt.Errorf("the handler of %s panicked", method))
		} else if err != nil && !slices.Contains(s.allowed, code) {
			failure = fmt.Errorf("the handler of %s did work, and then failed: %w", method, err)
		}
		// An interceptor further out may be about to answer for a handler that it has given up on.
		if ctx.Err() != nil && part.MayHaveWritten() {
			cause := fmt.Errorf("the handler of %s did work, and its call had ended by then: %w", method, context.Cause(ctx))
			part.Doom(ambient.TemporaryOf(ambient.KindLostAnswer, cause))
		}
		// Should this fail, the caller finds no acknowledgement.
		_ = grpc.SetTrailer(ctx, metadata.Pairs(ackKey, code.String()+" "+visit.End(failure)))
	}()
	var reply any
	switch {
	case visit.Err() != nil:
		err = status.Error(codes.Aborted, visit.Err().Error())
	case visit.Forward() != "":
		reply, err = s.forward(joined, visit.Forward(), method, req)
	default:
		reply, err = next(joined, req)
	}
	return reply, err
}

var errPanicked = errors.New("the handler has not returned")

func (s *server) isOptional(method string) bool {
	return slices.ContainsFunc(s.optional, func(name string) bool {
		return name == method || strings.HasSuffix(name, "/") && strings.HasPrefix(method, name)
	})
}

func (s *server) addr(ctx context.Context) string {
	p, ok := peer.FromContext(ctx)
	if ok && p.LocalAddr != nil && s.advertise == "" {
		return p.LocalAddr.String()
	}
	return s.advertise
}
