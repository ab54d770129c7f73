package commit

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// lent is all there is to the Tx that Run gives its function. It cannot be
// submitted, since that would leave out what the context has gathered.
type lent struct {
	part  *ambient.Part
	whole *Tx // nil in a nested Run
}

var errLent = errors.New("a Tx that Run has given is for Run to end: return nil or an error")

func (l *lent) add(tx *Tx, work ambient.Work) {
	const late = "work that was added after its Run had returned is ignored"
	if errors.Is(l.part.Add(work), ambient.ErrEnded) && tx.node.misuses.fresh(late) {
		tx.node.logger.Warn(late, "tx", tx.id.String())
	}
}

func items(node, resource string, payload []byte) []ambient.Item {
	return []ambient.Item{{Node: node, Resource: resource, Payload: bytes.Clone(payload)}}
}

func (l *lent) addReceipt(tx *Tx, r Receipt) {
	if r.Tx != tx.id {
		l.part.Doom(ambient.Permanent(fmt.Errorf("it was given a receipt of another transaction, %v", r.Tx)))
		return
	}
	l.add(tx, ambient.Work{Receipts: items(r.Node, r.Resource, r.Payload)})
}

// refuse answers a call that would end the transaction, or wait for its end.
func (l *lent) refuse(tx *Tx) error {
	l.part.Doom(ambient.Permanent(errLent))
	if l.part.Doomed() == nil {
		return inDoubt(tx.id, errLent) // it is too late to doom
	}
	return &AbortError{Tx: tx.id, Cause: CauseInvalid, Reason: errLent.Error()}
}

func (l *lent) abort(tx *Tx) error {
	l.part.Doom(ambient.Permanent(errAbort))
	switch {
	case l.part.Doomed() != nil:
		return nil //nolint:nilerr // doomed is what was asked for
	case l.whole != nil:
		return l.whole.Abort()
	}
	return inDoubt(tx.id, errLent)
}

func (l *lent) wait(ctx context.Context, tx *Tx) error {
	if l.whole != nil && l.part.Over() {
		return l.whole.Wait(ctx)
	}
	return l.refuse(tx)
}
