// Package ambient is the transaction that a context carries.
package ambient

import (
	"crypto/hmac"
	"crypto/sha256"
	"sync/atomic"
)

// Host is what one node keeps for such transactions.
type Host struct {
	keys atomic.Pointer[[][]byte]
}

// SetSecrets derives a signing key from each of the cluster's secrets.
func (h *Host) SetSecrets(secrets [][]byte) {
	keys := make([][]byte, len(secrets))
	for i, secret := range secrets {
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte("nbac calls between services 1"))
		keys[i] = mac.Sum(nil)
	}
	h.keys.Store(&keys)
}
