package commit

import (
	"fmt"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/protocol"
)

// Receipt stands for a piece of work that a Holder has done under a
// transaction's ID. It goes back to the origin, as JSON for instance.
type Receipt struct {
	Tx       ID     `json:"tx"`
	Node     string `json:"node"`
	Resource string `json:"resource"`
	Payload  []byte `json:"payload"`
}

// AddReceipt makes a piece of work part of the transaction. All the receipts
// of one resource form one branch, whose payload is theirs end to end. In
// other ways it is like Add.
func (tx *Tx) AddReceipt(r Receipt) {
	if tx.lent != nil {
		tx.lent.addReceipt(tx, r)
		return
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.warnIfLate()
	if r.Tx != tx.id {
		tx.spoil(fmt.Errorf("it was given a receipt of another transaction, %v", r.Tx))
		return
	}
	at := [2]string{r.Node, r.Resource}
	i, ok := tx.receipts[at]
	if !ok {
		i, ok = tx.addBranch(r.Node, r.Resource)
		if !ok {
			return
		}
		if tx.receipts == nil {
			tx.receipts = make(map[[2]string]int)
		}
		tx.receipts[at] = i
	}
	tx.addPayload(i, r.Payload)
}

// Site is where a Holder serves.
type Site struct {
	Node, Resource string       // for its receipts
	Logger         hclog.Logger // the node's

	// Key makes a key for work under tx, for a database that must have a name
	// for its transaction from the start. A Lister may list it in place of the
	// Branch.Key that comes later, and it is swept like one. It is the same for
	// all resources of a node.
	Key func(tx ID) string

	attachment
}

func (r *runner) site() Site {
	self := r.loop.self
	key := func(tx ID) string {
		return protocol.Key{Log: self.Log, Tx: tx.id, Branch: protocol.MaxBranches - 1}.String()
	}
	return Site{Node: self.Name, Resource: r.name, Logger: r.logger, Key: key, attachment: r.loop.attachment}
}
