// Package admin shows a node to its operators over HTTP, as JSON and as one
// self-contained page. It is what the nbac command talks to.
//
//	GET  /                   the page
//	GET  /ready              200, or 503 and why not
//	GET  /status             commit.Status, with "ready" and "not_ready"
//	GET  /txns/{id}          commit.Evidence, from every member within reach
//	GET  /txns/{id}/outcome  {"id", "outcome"}
//	POST /txns/{id}/force    takes {"outcome", "reason"}
//	POST /evict              takes {"name"}
//	POST /release            takes {"name"}
//	POST /probe              takes {"members"}, and commits an empty transaction across them
//
// An {id} is a transaction's ID, or the key of one of its branches as the
// database lists it.
//
// Every answer has the header "Nbac-Admin: 1", the version of these routes. A
// failure is {"error"}, with a status of 400 or more. A request waits for the
// cluster for a minute at most, or for as long as a query such as ?wait=10s says.
//
// Whoever can reach the handler can read names, addresses and the text of
// errors, though never a payload or a secret. A POST needs the header
// "Authorization: Bearer" with [Options.Token]. The handler does not encrypt,
// so serve it on loopback, on a network that you trust, or over TLS.
package admin
