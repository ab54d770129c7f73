package ambient

import (
	"crypto/tls"
	"crypto/x509"
)

// Peer is who made a call, as the replica that it first reached saw them. It is
// signed with the ticket, so the replica that it is passed on to can trust it.
type Peer struct {
	Addr       string   `json:"addr"`
	ServerName string   `json:"server_name,omitempty"` // The name that they asked for in TLS.
	Presented  [][]byte `json:"presented,omitempty"`   // The certificates that they sent.
	Verified   [][]byte `json:"verified,omitempty"`    // The first chain that the server built from those.
}

// NewPeer describes the other end of a connection. The state is nil without TLS.
func NewPeer(addr string, state *tls.ConnectionState) *Peer {
	p := &Peer{Addr: addr}
	if state == nil {
		return p
	}
	p.ServerName = state.ServerName
	p.Presented = rawCertificates(state.PeerCertificates)
	if len(state.VerifiedChains) > 0 {
		p.Verified = rawCertificates(state.VerifiedChains[0])
	}
	return p
}

func rawCertificates(chain []*x509.Certificate) [][]byte {
	var raw [][]byte
	for _, c := range chain {
		raw = append(raw, c.Raw)
	}
	return raw
}

// InPlaceOf returns the state of a replica's connection, with all that it says of
// that replica replaced by what is known of the peer.
func (p *Peer) InPlaceOf(state tls.ConnectionState) tls.ConnectionState {
	state.ServerName = p.ServerName
	state.PeerCertificates = parseCertificates(p.Presented)
	state.VerifiedChains = nil
	verified := parseCertificates(p.Verified)
	if len(verified) > 0 {
		state.VerifiedChains = [][]*x509.Certificate{verified}
	}
	state.OCSPResponse = nil
	state.SignedCertificateTimestamps = nil
	return state
}

// parseCertificates returns none if any is unreadable, which gives a peer no rights.
func parseCertificates(raw [][]byte) []*x509.Certificate {
	var chain []*x509.Certificate
	for _, der := range raw {
		c, err := x509.ParseCertificate(der)
		if err != nil {
			return nil
		}
		chain = append(chain, c)
	}
	return chain
}
