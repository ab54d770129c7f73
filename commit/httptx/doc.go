// Package httptx carries the transaction of [commit.Node.Run] over HTTP.
//
// The caller sends its requests through [Transport], and the service wraps its
// handler in [Handler]. What the handler then does with the request's context,
// in its database or by calling further services, commits or aborts with the
// caller's transaction.
//
// Proxies must pass the request header Nbac-Tx and the response header
// Nbac-Ack. If either is lost, the transaction aborts.
package httptx

const (
	ticketHeader = "Nbac-Tx"

	// ackHeader holds the handler's status, a space and the acknowledgement. In
	// a response that starts before its handler has returned, it holds
	// streaming, and the rest comes in ackTrailer.
	ackHeader  = "Nbac-Ack"
	ackTrailer = "Nbac-Final-Ack"
	streaming  = "in-trailer"

	// A handler that writes nothing leaves its status to code further out. Its
	// acknowledgement has one of these in place of a status, and the second says
	// that it has changed nothing. Released callers take both for a success.
	noStatus         = 1
	noStatusNoChange = 2

	// refusedHeader says why a request was not let in. It is only for errors' texts.
	refusedHeader = "Nbac-Refused"
)
