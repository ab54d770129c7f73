package ambient

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"strings"
	"sync"
	"sync/atomic"
)

// Host is what one node keeps for the transactions that contexts carry.
type Host struct {
	keys atomic.Pointer[[][]byte] // the first signs

	introduce sync.Once
	self      Self

	mu    sync.Mutex
	doors []door // the last few ways by which it was called
}

// Self describes a node.
type Self struct {
	Name, Host string

	// Service returns a name that the node shares with its replicas alone.
	Service func(context.Context) string
}

// Introduce tells h of its node, before any part is made. Only the first call counts.
func (h *Host) Introduce(self func() Self) { h.introduce.Do(func() { h.self = self() }) }

// SetSecrets derives a key from each of the cluster's secrets. A cluster that
// has none trusts whoever can reach it, and so has a key that anyone can make.
func (h *Host) SetSecrets(secrets [][]byte) {
	if len(secrets) == 0 {
		secrets = [][]byte{nil}
	}
	keys := make([][]byte, len(secrets))
	for i, secret := range secrets {
		keys[i] = mac(secret, "nbac calls between services")
	}
	h.keys.Store(&keys)
}

func mac(key []byte, text string) []byte {
	m := hmac.New(sha256.New, key)
	m.Write([]byte(text))
	return m.Sum(nil)
}

// message is what travels between services. Its kind, which bears the format's
// version, is signed with it, so that neither can pass for the other.
type message interface{ kind() string }

// maxMessage bounds a ticket or a report. Proxies often allow less.
const maxMessage = 32 << 10

var encoding = base64.RawURLEncoding

// sign returns kind.body.signature, which is safe in any header.
func (h *Host) sign(m message) string {
	body, _ := json.Marshal(m) // messages hold nothing that could fail
	text := m.kind() + "." + encoding.EncodeToString(body)
	return text + "." + encoding.EncodeToString(mac((*h.keys.Load())[0], text))
}

// verify reads into m, and reports whether a member signed it.
func (h *Host) verify(signed string, m message) bool {
	rest, ok := strings.CutPrefix(signed, m.kind()+".")
	if !ok || len(signed) > maxMessage {
		return false
	}
	body, signature, _ := strings.Cut(rest, ".")
	for _, key := range *h.keys.Load() {
		if hmac.Equal([]byte(signature), []byte(encoding.EncodeToString(mac(key, m.kind()+"."+body)))) {
			text, err := encoding.DecodeString(body)
			return err == nil && json.Unmarshal(text, m) == nil
		}
	}
	return false
}
