package sqlbranch

import (
	"context"
	"fmt"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// soleCommitter is a resource as its node knows it for Config.OnePhase.
type soleCommitter[T any] struct{ resource *Resource[T] }

// ServeAs names the value that users know the resource by. It is called before Bind.
func (r *Resource[T]) ServeAs(public commit.Resource) { r.public = public }

// offerOnePhase tells a node's host of the resource, in place of any earlier one.
// With a nil host it only does the latter. It runs under the lock.
func (r *Resource[T]) offerOnePhase(host *ambient.Host, name string) {
	if r.withdrawOffer != nil {
		r.withdrawOffer()
		r.withdrawOffer = nil
	}
	if host != nil {
		r.withdrawOffer = host.SoleCommitters.Add(name, soleCommitter[T]{r})
	}
}

func (c soleCommitter[T]) Is(resource any) bool { return resource == any(c.resource.public) }

func (c soleCommitter[T]) CommitAlone(ctx context.Context, tx protocol.ID, receipts []byte) error {
	r := c.resource
	id, err := commit.ParseID(tx.String())
	if err != nil {
		return err
	}
	defer r.unprepared.take(id) // No Abort will come for it.
	work, _, err := r.redeem(ctx, commit.Branch{Tx: id, Payload: receipts})
	if err != nil {
		r.Release(id)
		return r.classify(err)
	}
	if err := ctx.Err(); err != nil {
		rollback(work)
		return err
	}
	patient, done := withGrace(ctx)
	defer done()
	return r.classify(work.Commit(patient))
}

// AnswerLost marks an error after which a COMMIT may have taken effect, or yet may.
func AnswerLost(err error) error { return fmt.Errorf("%w: %w", ambient.ErrAnswerLost, err) }
