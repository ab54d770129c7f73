package ambient

import (
	"bytes"
	"compress/flate"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"strings"
	"sync"
)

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

// message is what travels between services. It starts with a letter for its
// type and a digit for its packing. Both are signed with it, so that no message
// can pass for one of another type.
type message interface{ letter() string }

// packing is how a message's JSON is written.
type packing string

const (
	plain    packing = "1" // It is written as it is. Every release reads this.
	deflated packing = "2" // It is compressed, with the dictionary below.
)

const (
	// maxMessage bounds a ticket or a report. Proxies often allow less.
	maxMessage = 32 << 10

	// maxInflated bounds the JSON of a deflated message.
	maxInflated = 1 << 20
)

// dictionary is part of the format, and so must never change.
const dictionary = `{"tx":"","call":,"target":"","callers":[],"version":2,"work":{"branches":[{"receipts":[{"tallies":[{"node":"",` +
	`"resource":"nbac.noop","payload":"AG5iYWMtcmVjZWlwdC0x//8=","count":1}]},"homes":{"at":{"":{"node":"","host":"10.",` +
	`"doors":[{"transport":"grpc"https"http","target":".svc.cluster.local:8080","addr":"127.0.0.1:"},{"transport":"profile","target":"","addr":"nbac-"}]},"`

var encoding = base64.RawURLEncoding

// sign returns kind.body.signature, which is safe in any header.
func (h *Host) sign(m message, p packing) string {
	body, _ := json.Marshal(m) // Messages hold nothing that could fail.
	if p == deflated {
		body = deflate(body)
	}
	text := m.letter() + string(p) + "." + encoding.EncodeToString(body)
	signingKey := (*h.keys.Load())[0]
	return text + "." + encoding.EncodeToString(mac(signingKey, text))
}

// verify reads into m, and reports whether a member signed it.
func (h *Host) verify(signed string, m message) bool {
	if len(signed) > maxMessage {
		return false
	}
	kind, rest, _ := strings.Cut(signed, ".")
	body, signature, _ := strings.Cut(rest, ".")
	if !h.hasSigned(kind+"."+body, signature) {
		return false
	}
	text, err := encoding.DecodeString(body)
	if err != nil {
		return false
	}
	switch kind {
	case m.letter() + string(plain):
	case m.letter() + string(deflated):
		text, err = inflate(text)
	default:
		return false
	}
	return err == nil && json.Unmarshal(text, m) == nil
}

func (h *Host) hasSigned(text, signature string) bool {
	for _, key := range *h.keys.Load() {
		want := encoding.EncodeToString(mac(key, text))
		if hmac.Equal([]byte(signature), []byte(want)) {
			return true
		}
	}
	return false
}

// deflaters are kept because each takes most of a megabyte to make.
var deflaters = sync.Pool{New: func() any {
	w, _ := flate.NewWriterDict(nil, flate.BestCompression, []byte(dictionary)) // The level is valid.
	return w
}}

func deflate(text []byte) []byte {
	w := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	var packed bytes.Buffer
	w.Reset(&packed)
	_, _ = w.Write(text) // Writing to a buffer cannot fail.
	_ = w.Close()
	return packed.Bytes()
}

// inflate cuts a text off at maxInflated, which leaves it invalid as JSON.
func inflate(packed []byte) ([]byte, error) {
	r := flate.NewReaderDict(bytes.NewReader(packed), []byte(dictionary))
	return io.ReadAll(io.LimitReader(r, maxInflated))
}
