package grpctx

import (
	"context"
	"net"
	"net/netip"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// callerOf describes who made a call that is about to be passed on.
func callerOf(ctx context.Context) *ambient.Peer {
	p, ok := peer.FromContext(ctx)
	if !ok || p.Addr == nil {
		return ambient.NewPeer("", nil)
	}
	info, isTLS := p.AuthInfo.(credentials.TLSInfo)
	if !isTLS {
		return ambient.NewPeer(p.Addr.String(), nil)
	}
	return ambient.NewPeer(p.Addr.String(), &info.State)
}

// withOriginalCaller makes a call that a replica has passed on look as it did
// there. Its caller would otherwise gain the rights of that replica's credentials.
func withOriginalCaller(ctx context.Context, original *ambient.Peer) context.Context {
	replica, ok := peer.FromContext(ctx)
	if original == nil || !ok {
		return ctx
	}
	shown := *replica
	addr, _ := netip.ParseAddrPort(original.Addr) // Any other kind of address shows as none.
	shown.Addr = net.TCPAddrFromAddrPort(addr)

	// Credentials of any other kind cannot travel, so the caller is shown as having none.
	info, isTLS := replica.AuthInfo.(credentials.TLSInfo)
	switch {
	case isTLS:
		shown.AuthInfo = inPlaceOf(info, original)
	case replica.AuthInfo != nil && replica.AuthInfo.AuthType() != "insecure":
		shown.AuthInfo = nil
	}
	return peer.NewContext(ctx, &shown)
}

func inPlaceOf(info credentials.TLSInfo, original *ambient.Peer) credentials.TLSInfo {
	info.State = original.InPlaceOf(info.State)
	info.SPIFFEID = nil
	chain := info.State.PeerCertificates
	if len(chain) > 0 && len(chain[0].URIs) == 1 && chain[0].URIs[0].Scheme == "spiffe" {
		info.SPIFFEID = chain[0].URIs[0]
	}
	return info
}
