package archive

import (
	"bytes"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/txn"
)

// Outcomes are retained in pages of consecutive IDs, half a byte for each: 0
// for never learned, 1 for committed, and 1 plus its cause for aborted.
const (
	PageBytes = 256
	pageIDs   = 2 * PageBytes
	maxPages  = 1 << 16 // 16 MiB; past this the oldest page goes early
)

// page holds the outcomes of consecutive IDs, which expire together.
type page struct {
	first   txn.ID
	cells   []byte // one byte stands for a page that is the same throughout
	written time.Duration
}

// outcomes keeps decisions answerable after their records are forgotten.
type outcomes struct {
	pages map[txn.ID]*page
	order []*page // oldest first
}

func pageOf(id txn.ID) txn.ID { return txn.ID{Boot: id.Boot, Seq: id.Seq - id.Seq%pageIDs} }

func (o *outcomes) get(id txn.ID) txn.Verdict {
	p := o.pages[pageOf(id)]
	if p == nil {
		return txn.Verdict{}
	}
	cell := p.cells[id.Seq/2%uint64(len(p.cells))] >> (id.Seq % 2 * 4) & 15
	switch cell {
	case 0:
		return txn.Verdict{}
	case 1:
		return txn.Verdict{Outcome: txn.Committed}
	default:
		return txn.Verdict{Outcome: txn.Aborted, Cause: min(txn.Cause(cell-1), txn.LastCause)}
	}
}

func (o *outcomes) put(id txn.ID, v txn.Verdict, now time.Duration) {
	p := o.pages[pageOf(id)]
	if p == nil {
		p = &page{first: pageOf(id), cells: []byte{0}}
		o.add(p)
	}
	cell := byte(1)
	shift := id.Seq % 2 * 4
	if v.Outcome == txn.Aborted {
		cell += byte(v.Cause)
	}
	if len(p.cells) == 1 {
		p.cells = bytes.Repeat(p.cells, PageBytes)
	}
	b := &p.cells[id.Seq/2%PageBytes]
	*b = *b&^(15<<shift) | cell<<shift
	p.written = now
	p.compact()
}

func (o *outcomes) add(p *page) {
	if o.pages == nil {
		o.pages = make(map[txn.ID]*page)
	}
	if len(o.order) == maxPages {
		delete(o.pages, o.order[0].first)
		o.order[0] = nil
		o.order = o.order[1:]
	}
	o.pages[p.first] = p
	o.order = append(o.order, p)
}

// merge fills in what o lacks of a page, and reports whether that was anything.
func (o *outcomes) merge(from page) (news bool) {
	p := o.pages[from.first]
	if p == nil {
		o.add(&page{from.first, slices.Clone(from.cells), from.written})
		return true
	}
	cells := make([]byte, PageBytes)
	for i := range cells {
		cells[i] = p.cells[i%len(p.cells)]
		for _, half := range [...]byte{0x0f, 0xf0} {
			theirs := from.cells[i%len(from.cells)] & half
			if cells[i]&half == 0 && theirs != 0 {
				cells[i] = cells[i] | theirs
				news = true
			}
		}
	}
	if news {
		p.cells = cells
		p.written = max(p.written, from.written)
		p.compact()
	}
	return news
}

func (p *page) compact() {
	if p.cells[0] == p.cells[PageBytes-1] && bytes.Equal(p.cells[1:], p.cells[:PageBytes-1]) {
		p.cells = []byte{p.cells[0]}
	}
}

// expire drops the pages that were last written before a time.
func (o *outcomes) expire(before time.Duration) {
	o.order = slices.DeleteFunc(o.order, func(p *page) bool {
		if p.written < before {
			delete(o.pages, p.first)
		}
		return p.written < before
	})
}
