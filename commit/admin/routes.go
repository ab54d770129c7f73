package admin

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/nbac/nbac/commit"
)

// server answers the JSON routes for one node.
type server struct{ node *commit.Node }

// readiness says in JSON whether the node is ready, and why not.
type readiness struct {
	Ready    bool   `json:"ready"`
	NotReady string `json:"not_ready"` // why
}

func (s server) ready(*http.Request) (readiness, error) {
	return readiness{Ready: true}, s.node.Ready()
}

// status is the answer to a request for the node's status.
type status struct {
	readiness
	commit.Status
}

func (s server) status(*http.Request) (status, error) {
	v := status{readiness{Ready: true}, s.node.Status()}
	if err := s.node.Ready(); err != nil {
		v.readiness = readiness{NotReady: err.Error()}
	}
	// The zeros of a stopped node would read as "nothing is in doubt".
	if err := s.node.Err(); err != nil {
		return status{}, err
	}
	if v.Retries == nil {
		v.Retries = map[string]uint64{}
	}
	list(&v.Members)
	list(&v.Evicted)
	list(&v.Contradictions)
	list(&v.Unadopted)
	for _, t := range list(&v.Transactions) {
		listResources(t.Members)
	}
	for i := range list(&v.Resources) {
		list(&v.Resources[i].Orphans)
		list(&v.Resources[i].Orphaned)
	}
	return v, nil
}

// list makes a nil slice empty, so that scripts meet [] and never null.
func list[T any](s *[]T) []T {
	if *s == nil {
		*s = []T{}
	}
	return *s
}

func listResources(members []commit.TxMember) {
	for i := range members {
		list(&members[i].Resources)
	}
}

func txID(r *http.Request) (commit.ID, error) {
	id, err := commit.ParseID(r.PathValue("id"))
	if err != nil {
		return id, badRequest(err)
	}
	return id, nil
}

func (s server) inspect(r *http.Request) (commit.Evidence, error) {
	id, err := txID(r)
	if err != nil {
		return commit.Evidence{}, err
	}
	e, err := s.node.Inspect(r.Context(), id)
	listResources(list(&e.Members))
	list(&e.Unreachable)
	return e, err
}

// outcome is the answer to a question about one transaction.
type outcome struct {
	ID      commit.ID      `json:"id"`
	Outcome commit.Outcome `json:"outcome"`
}

func (s server) outcome(r *http.Request) (v outcome, err error) {
	v.ID, err = txID(r)
	if err == nil {
		v.Outcome, err = s.node.Outcome(r.Context(), v.ID)
	}
	return v, err
}

func (s server) force(r *http.Request) (outcome, error) {
	id, err := txID(r)
	if err != nil {
		return outcome{}, err
	}
	order, err := decode[struct {
		Outcome commit.Outcome `json:"outcome"`
		Reason  string         `json:"reason"`
	}](r)
	switch {
	case err != nil:
		return outcome{}, err
	case order.Outcome != commit.Committed && order.Outcome != commit.Aborted:
		return outcome{}, badRequest(errors.New(`the "outcome" must be "committed" or "aborted"`))
	case strings.TrimSpace(order.Reason) == "":
		return outcome{}, badRequest(errors.New(`a "reason" is required, for the record`))
	}
	return outcome{id, order.Outcome}, conflict(s.node.Force(r.Context(), id, order.Outcome, order.Reason))
}

// member is the body of a request that names a member.
type member struct {
	Name string `json:"name"`
}

func onMember(act func(ctx context.Context, name string) error) func(*http.Request) (member, error) {
	return func(r *http.Request) (member, error) {
		m, err := decode[member](r)
		switch {
		case err != nil:
			return m, err
		case m.Name == "":
			return m, badRequest(errors.New(`a member's "name" is required`))
		}
		return m, conflict(act(r.Context(), m.Name))
	}
}

// conflict tells an act that the node refused from one that it could not finish.
func conflict(err error) error {
	gaveUp := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
	if err == nil || gaveUp || errors.Is(err, commit.ErrClosed) {
		return err
	}
	return refusal{http.StatusConflict, err}
}

// probed is the result of one empty transaction. An abort is an answer, not a failure.
type probed struct {
	outcome
	Cause  commit.Cause `json:"cause"`
	Node   string       `json:"node"`   // where it aborted, if known
	Reason string       `json:"reason"` // why it aborted or is pending
}

func (s server) probe(r *http.Request) (probed, error) {
	order, err := decode[struct {
		Members []string `json:"members"`
	}](r)
	switch {
	case err != nil:
		return probed{}, err
	case len(order.Members) == 0:
		return probed{}, badRequest(errors.New(`the names of the "members" are required`))
	}
	tx := s.node.Begin(r.Context())
	for _, name := range order.Members {
		tx.Add(name, commit.NoOp, nil)
	}
	v := probed{outcome: outcome{tx.ID(), commit.Committed}}
	if err := tx.Commit(r.Context()); err != nil {
		v.Outcome = commit.Pending
		v.Reason = err.Error()
		if abort, ok := errors.AsType[*commit.AbortError](err); ok {
			v.Outcome = commit.Aborted
			v.Cause = abort.Cause
			v.Node = abort.Node
		}
	}
	return v, nil
}
