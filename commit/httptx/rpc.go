package httptx

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// rpcProtocol is a protocol that answers 200 even when its handler has failed.
type rpcProtocol uint8

const (
	grpc          rpcProtocol = iota // Its status is a trailer, or a header if there is no body.
	grpcWeb                          // It is a header, or a line in the body's last frame.
	grpcWebText                      // It is as in grpcWeb, with the body in base64.
	connectStream                    // Any error is in the JSON of the body's last frame.
)

// A frame is a byte of flags, four of length, and then so many of content.
const (
	frameHeadLen = 5

	compressedFlag = 0x01
	connectEndFlag = 0x02
	grpcWebEndFlag = 0x80

	// maxLastFrame bounds what is kept of a last frame. A longer one counts as a failure.
	maxLastFrame = 1 << 20
)

// rpcOutcome follows a response, to find out whether its RPC has succeeded.
type rpcOutcome struct {
	protocol rpcProtocol
	text     []byte // The base64 that does not yet make a whole group of four.
	head     []byte // As much of the current frame's head as has come.
	left     int64  // The bytes of the current frame's content that are yet to come.

	lastFlags byte   // The flags of the last frame, or 0 before it has begun.
	last      []byte // Its content.
}

// newRPCOutcome returns nil unless a response's header is that of an rpcProtocol.
func newRPCOutcome(header http.Header) *rpcOutcome {
	contentType := strings.ToLower(header.Get("Content-Type"))
	switch {
	case strings.HasPrefix(contentType, "application/grpc-web-text"):
		return &rpcOutcome{protocol: grpcWebText}
	case strings.HasPrefix(contentType, "application/grpc-web"):
		return &rpcOutcome{protocol: grpcWeb}
	case strings.HasPrefix(contentType, "application/grpc"):
		return &rpcOutcome{protocol: grpc}
	case strings.HasPrefix(contentType, "application/connect+"):
		return &rpcOutcome{protocol: connectStream}
	}
	return nil
}

// scan takes the next piece of the body.
func (o *rpcOutcome) scan(p []byte) {
	if o.protocol == grpc {
		return
	}
	if o.protocol == grpcWebText {
		p = o.decodeText(p)
	}
	for len(p) > 0 {
		if len(o.head) < frameHeadLen {
			p = o.scanHead(p)
		} else {
			p = o.scanContent(p)
		}
		if len(o.head) == frameHeadLen && o.left == 0 {
			o.head = o.head[:0]
		}
	}
}

// decodeText goes group by group, since padding may follow each frame.
func (o *rpcOutcome) decodeText(p []byte) (decoded []byte) {
	const group = 4
	text := append(o.text, p...)
	for ; len(text) >= group; text = text[group:] {
		decoded, _ = base64.StdEncoding.AppendDecode(decoded, text[:group]) // Nonsense yields no status.
	}
	o.text = bytes.Clone(text)
	return decoded
}

func (o *rpcOutcome) scanHead(p []byte) (rest []byte) {
	n := min(len(p), frameHeadLen-len(o.head))
	o.head = append(o.head, p[:n]...)
	if len(o.head) == frameHeadLen {
		o.left = int64(binary.BigEndian.Uint32(o.head[1:]))
		if o.head[0]&(connectEndFlag|grpcWebEndFlag) != 0 {
			o.lastFlags = o.head[0]
		}
	}
	return p[n:]
}

func (o *rpcOutcome) scanContent(p []byte) (rest []byte) {
	n := min(int64(len(p)), o.left)
	o.left -= n
	if o.lastFlags != 0 && len(o.last) <= maxLastFrame {
		o.last = append(o.last, p[:n]...)
	}
	return p[n:]
}

// lastFrame returns the content of the last frame, or nil if it cannot be read.
func (o *rpcOutcome) lastFrame() []byte {
	if len(o.last) > maxLastFrame {
		return nil
	}
	if o.lastFlags&compressedFlag == 0 {
		return o.last
	}
	r, err := gzip.NewReader(bytes.NewReader(o.last))
	if err != nil {
		return nil
	}
	content, _ := io.ReadAll(io.LimitReader(r, maxLastFrame)) // What is cut off yields no status.
	return content
}

// rpcCodes are the codes of gRPC in order, each with Connect's name for it and the
// HTTP status that it stands for. So Allow(404) also allows not_found.
var rpcCodes = []struct {
	name   string
	status int
}{
	{"ok", 200}, {"canceled", 499}, {"unknown", 500}, {"invalid_argument", 400}, {"deadline_exceeded", 504},
	{"not_found", 404}, {"already_exists", 409}, {"permission_denied", 403}, {"resource_exhausted", 429},
	{"failed_precondition", 400}, {"aborted", 409}, {"out_of_range", 400}, {"unimplemented", 501},
	{"internal", 500}, {"unavailable", 503}, {"data_loss", 500}, {"unauthenticated", 401},
}

// status returns the HTTP status that the RPC's outcome stands for, and that outcome
// in words. The header is as the handler left it. Only a success that can be read counts.
func (o *rpcOutcome) status(header http.Header) (status int, words string) {
	name := o.grpcCode(header)
	if o.protocol == connectStream {
		name = o.connectCode()
	}
	for _, code := range rpcCodes {
		if code.name == name {
			return code.status, "the RPC code " + name
		}
	}
	return http.StatusInternalServerError, "an RPC whose outcome cannot be read: it is missing, or compressed with something other than gzip"
}

// grpcCode returns the name of the code, or "".
func (o *rpcOutcome) grpcCode(header http.Header) string {
	var number string
	for name, values := range header {
		if strings.EqualFold(strings.TrimPrefix(name, http.TrailerPrefix), "Grpc-Status") && len(values) > 0 {
			number = values[0]
		}
	}
	for line := range strings.Lines(string(o.lastFrame())) {
		name, value, _ := strings.Cut(line, ":")
		if strings.EqualFold(name, "Grpc-Status") {
			number = strings.TrimSpace(value)
		}
	}
	code, err := strconv.Atoi(number)
	if err != nil || code < 0 || code >= len(rpcCodes) {
		return ""
	}
	return rpcCodes[code].name
}

// connectCode returns the name of the code, or "".
func (o *rpcOutcome) connectCode() string {
	var end struct {
		Error *struct{ Code string }
	}
	if json.Unmarshal(o.lastFrame(), &end) != nil {
		return ""
	}
	if end.Error == nil {
		return "ok"
	}
	if end.Error.Code == "ok" {
		return "unknown"
	}
	return end.Error.Code
}
