package grpctx

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// maxReply leaves the limit on a reply to the first caller, within reason.
const maxReply = 1 << 30

// forward passes a call on to another replica, as a call of this one's. It has
// a connection of its own, since an interceptor is never told to close any.
func (s *server) forward(ctx context.Context, addr, method string, req any) (any, error) {
	ambient.From(ctx).SetPeer(callerOf(ctx))
	conn, err := s.connect(ctx, addr)
	if err != nil {
		return nil, coded{codes.Aborted, commit.Doom(ctx, fmt.Errorf("the replica at %s holds the transaction's work: %w", addr, err))}
	}
	defer conn.Close() //nolint:errcheck // the call has ended

	md, _ := metadata.FromIncomingContext(ctx)
	var header, trailer metadata.MD
	reply := replyOf(method)
	err = conn.Invoke(metadata.NewOutgoingContext(ctx, theirs(md)), method, req, reply, grpc.Header(&header), grpc.Trailer(&trailer))
	_ = grpc.SetHeader(ctx, theirs(header)) // These two fail only if the caller has gone.
	_ = grpc.SetTrailer(ctx, theirs(trailer))
	if err != nil {
		return nil, err
	}
	return reply, nil
}

func (s *server) connect(ctx context.Context, addr string) (*grpc.ClientConn, error) {
	options := []grpc.DialOption{
		grpc.WithNoProxy(),
		grpc.WithChainUnaryInterceptor(invoke),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReply)),
		// The transaction holds locks while a silent replica is waited for.
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.DefaultConfig, MinConnectTimeout: time.Second}),
	}
	p, ok := peer.FromContext(ctx)
	if !ok || p.AuthInfo == nil || p.AuthInfo.AuthType() == "insecure" {
		options = append(options, grpc.WithTransportCredentials(insecure.NewCredentials()))
	} else if len(s.dial) == 0 {
		return nil, errors.New("passing a call on to it takes credentials: see grpctx.ForwardWith")
	}
	return grpc.NewClient("passthrough:///"+addr, append(options, s.dial...)...)
}

// theirs takes out the metadata that belongs to gRPC, or to this package.
func theirs(md metadata.MD) metadata.MD {
	for key := range md {
		reserved := strings.HasPrefix(key, ":") || strings.HasPrefix(key, "grpc-")
		ofBody := key == "content-type" || key == "content-length"
		if reserved || ofBody || key == ackKey {
			delete(md, key)
		}
	}
	return md
}

// replyOf returns a message of a method's result type, for the interceptors
// further out. Failing that, an empty one keeps the fields that it does not know.
func replyOf(method string) any {
	name := strings.ReplaceAll(strings.TrimPrefix(method, "/"), "/", ".")
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	if m, ok := found.(protoreflect.MethodDescriptor); ok {
		t, err := protoregistry.GlobalTypes.FindMessageByName(m.Output().FullName())
		if err == nil {
			return t.New().Interface()
		}
	}
	return new(emptypb.Empty)
}
