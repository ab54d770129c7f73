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
	"google.golang.org/grpc/status"

	"github.com/nbac/nbac/commit"
)

// UnaryClientInterceptor makes a call part of the transaction that its context
// carries, and leaves other calls as they are.
//
// A call in a transaction must reach a [UnaryServerInterceptor]. If its answer
// is lost, or bears no acknowledgement, it fails and the transaction is doomed.
func UnaryClientInterceptor() grpc.UnaryClientInterceptor { return invoke }

func invoke(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, next grpc.UnaryInvoker, options ...grpc.CallOption) error {
	if alreadyCarried(ctx, conn) {
		return next(ctx, method, req, reply, conn, options...)
	}
	call, err := commit.Carry(ctx, conn.Target())
	if err != nil {
		return coded{codes.Aborted, err}
	}
	if call == nil {
		return next(ctx, method, req, reply, conn, options...)
	}
	md, _ := metadata.FromOutgoingContext(ctx) // a copy
	md = metadata.Join(md)
	md.Set(ticketKey, call.Ticket())
	var trailer metadata.MD
	carrying := context.WithValue(metadata.NewOutgoingContext(ctx, md), carriedKey{}, carried{call.Ticket(), conn})
	err = next(carrying, method, req, reply, conn, append(slices.Clip(options), grpc.Trailer(&trailer))...)

	code := status.Code(err)
	said, ack, _ := strings.Cut(strings.Join(trailer.Get(ackKey), ","), " ")
	if ack == "" && neverAnswered(err) {
		return coded{code, call.Lost(errors.Join(fmt.Errorf("%s: %w", method, err), ctx.Err()))}
	}
	description := "the answer to " + method
	if err != nil {
		description += fmt.Sprintf(" (%.200v)", err)
	}
	cause := call.Answered(ack, description)
	if cause != nil {
		return coded{codes.Aborted, cause}
	}
	if err != nil && said == codes.OK.String() {
		// The caller would take work that was done for work that was not.
		return coded{code, call.Lost(fmt.Errorf("%s succeeded, and its answer failed on the way: %w", method, err))}
	}
	return err
}

// carriedKey holds the call that an interceptor further out has begun.
type carriedKey struct{}

// carried tells one call from any other that is made with the same context.
type carried struct {
	ticket string
	conn   *grpc.ClientConn
}

// alreadyCarried reports whether this interceptor is the inner one of two on a
// connection. The outer one will want the acknowledgement.
func alreadyCarried(ctx context.Context, conn *grpc.ClientConn) bool {
	outer, ok := ctx.Value(carriedKey{}).(carried)
	if !ok || outer.conn != conn {
		return false
	}
	md, _ := metadata.FromOutgoingContext(ctx)
	return slices.Contains(md.Get(ticketKey), outer.ticket)
}

// neverAnswered reports whether an error can come in place of a service's answer.
func neverAnswered(err error) bool {
	switch status.Code(err) {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled:
		return true
	}
	return isReset(err)
}

// isReset reports whether a proxy broke the stream off. gRPC tells that only in words.
func isReset(err error) bool {
	s := status.Convert(err)
	return s.Code() == codes.Internal && strings.Contains(s.Message(), "RST_STREAM")
}

// StreamClientInterceptor refuses a stream in a transaction, and dooms that. A
// stream cannot take part, so its server's work would commit whatever the outcome.
// Use [commit.Detach] if that is meant.
func StreamClientInterceptor() grpc.StreamClientInterceptor {
	return func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, next grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
		if _, inside := commit.Current(ctx); inside {
			return nil, coded{codes.FailedPrecondition, commit.Doom(ctx, fmt.Errorf("%s is a stream, which cannot be part of a transaction", method))}
		}
		return next(ctx, desc, conn, method, options...)
	}
}

// coded is an error of this library's that [status.Code] can read.
type coded struct {
	code codes.Code
	error
}

func (e coded) GRPCStatus() *status.Status { return status.New(e.code, e.Error()) }
func (e coded) Unwrap() error              { return e.error }
