package sqlbranch

import (
	"bytes"
	"slices"
	"testing"
)

// FuzzCovered checks that a payload stands for n pieces only if it holds their
// receipts and nothing else.
func FuzzCovered(f *testing.F) {
	const session, pieces = "0123456789abcdef", 3
	r := func(piece int) []byte { return encodeReceipt(session, piece) }
	for _, seed := range [][]byte{
		r(0), r(1), r(3), r(0)[:receiptLen-1], slices.Concat(r(1), r(0), r(1)), slices.Concat(r(0), r(2)),
		slices.Concat(r(0), []byte("x")), slices.Concat(r(0), encodeReceipt("fedcba9876543210", 1)),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		want, rest := 0, slices.Collect(slices.Chunk(payload, receiptLen))
		for want < pieces {
			before := len(rest)
			rest = slices.DeleteFunc(rest, func(c []byte) bool { return bytes.Equal(c, r(want)) })
			if len(rest) == before {
				break
			}
			want++
		}
		if got, err := covered(payload, session, pieces, 0); (err == nil) != (len(rest) == 0) || err == nil && got != want {
			t.Errorf("got %d, %v; it holds the first %d receipts, and %q", got, err, want, rest)
		}
	})
}

// Receipts pass between services of different releases.
func TestTheReceiptFormatIsPinned(t *testing.T) {
	if got := string(encodeReceipt("0123456789abcdef", 258)); got != "\x00nbac-receipt-10123456789abcdef\x01\x02" {
		t.Errorf("got %q", got)
	}
}
