package sqlbranch

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/nbac/nbac/commit"
)

// A receipt's payload is the mark, the session's name, and the piece's number
// in two bytes. A branch's payload is one or more of them, end to end.
const (
	receiptMark = "\x00nbac-receipt-1"
	receiptLen  = len(receiptMark) + sessionLen + 2

	// aUse in place of a number stands for one part's use of the session.
	aUse = 0xFFFF
)

func isReceipts(payload []byte) bool { return bytes.HasPrefix(payload, []byte(receiptMark)) }

func encodeReceipt(session string, piece int) []byte {
	return binary.BigEndian.AppendUint16([]byte(receiptMark+session), uint16(piece))
}

var (
	errDamaged = errors.New("a receipt is damaged")
	errLost    = temporary{errors.New("the work of a receipt is lost: it expired, its connection broke, or its node restarted")}
)

// covered returns how many of a session's pieces the receipts stand for. They
// must be its first ones, since no piece can be undone from under a later one.
// Uses can come between any two statements, so with them nothing can be undone.
func covered(payload []byte, session string, pieces, uses int) (int, error) {
	added := make([]bool, pieces)
	count := 0
	reported := 0
	for ; len(payload) > 0; payload = payload[receiptLen:] {
		if len(payload) < receiptLen || !isReceipts(payload) {
			return 0, errDamaged
		}
		body := payload[len(receiptMark):]
		piece := int(binary.BigEndian.Uint16(body[sessionLen:]))
		switch {
		case string(body[:sessionLen]) != session:
			return 0, errLost
		case piece == aUse:
			reported++
			continue
		case piece >= pieces:
			return 0, errDamaged
		}
		added[piece] = true
		count = max(count, piece+1)
	}
	switch {
	case reported != uses:
		return 0, temporary{fmt.Errorf("%d calls did work here, and the answers of %d reached the origin: a proxy may have repeated a request", uses, reported)}
	case uses > 0 && count < pieces:
		return 0, fmt.Errorf("the receipt for piece %d of the work was not added", pieces)
	}
	for piece := range count {
		if !added[piece] {
			return 0, fmt.Errorf("the receipt for piece %d of the work was not added, though that for piece %d was", piece+1, count)
		}
	}
	return count, nil
}

// redeem takes the transaction out of the session that the branch's receipts
// name, with just their work in it. The session ends either way.
func (r *Resource[T]) redeem(ctx context.Context, b commit.Branch) (Transaction[T], Name, error) {
	r.mu.Lock()
	s := r.sessions[b.Tx]
	r.mu.Unlock()
	if s == nil {
		return nil, Name{}, errLost
	}
	if err := s.enter(ctx); err != nil {
		return nil, Name{}, err
	}
	defer s.leave()
	if !r.end(s, errSubmitted) {
		return nil, Name{}, errLost
	}
	defer r.reap(s)
	count, err := covered(b.Payload, s.name.Session, s.pieces, s.uses)
	if err == nil && count < s.pieces {
		err = s.undo(ctx, count)
	}
	if err != nil {
		return nil, Name{}, err
	}
	tx := s.tx
	s.tx = nil
	return tx, s.name, nil
}
