// Package grpctx carries the transaction of [commit.Node.Run] over gRPC's unary
// calls, by the rules of commit/httptx. It is a module of its own, so that only
// those who use gRPC depend on it.
//
//	conn, err := grpc.NewClient(target, credentials,
//		grpc.WithChainUnaryInterceptor(grpctx.UnaryClientInterceptor()),
//		grpc.WithChainStreamInterceptor(grpctx.StreamClientInterceptor()))
//
//	server := grpc.NewServer(grpc.ChainUnaryInterceptor(grpctx.UnaryServerInterceptor(node)))
//
// Proxies must pass the metadata nbac-tx and the trailer nbac-ack. If either is
// lost, the transaction aborts.
package grpctx

const (
	ticketKey = "nbac-tx"
	ackKey    = "nbac-ack" // the handler's code, a space and the acknowledgement
)
