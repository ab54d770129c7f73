package wal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"io"
)

// This file reads bbolt's file format, version 2, without bbolt. bbolt trusts
// its file: on a damaged one it can fault on its memory map, follow a cycle of
// pages for ever, hand out a page that is in use, or fall back to the commit
// before the last. So it gets a file only after every page has been accounted
// for here, with plain reads and checked bounds.

const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2

	pageHeaderSize   = 16 // id uint64, kind uint16, count uint16, overflow uint32
	elementSize      = 16
	bucketHeaderSize = 16 // root page uint64, sequence uint64

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10

	maxDepth = 64 // a branch has at least two children
)

// bbolt stores its structures as they lie in memory.
var native = binary.NativeEndian

// meta is one of bbolt's two meta pages, which commits overwrite in turn.
type meta struct {
	root, freelist, pages, txid uint64
}

// pageFile is one pass over a bbolt file, in which a page may be met once.
type pageFile struct {
	r io.ReaderAt
	meta
	met []bool
}

// entry is a key with its value, or with the header of a nested bucket.
type entry struct {
	key, value []byte
	bucket     bool
}

// sequence returns the sequence number of a nested bucket.
func (e entry) sequence() uint64 { return native.Uint64(e.value[8:]) }

func openPages(r io.ReaderAt, size int64) (*pageFile, error) {
	if size == 0 {
		return nil, damagedf("the file is empty")
	}
	start := make([]byte, 2*pageSize)
	if _, err := r.ReadAt(start[:min(size, 2*pageSize)], 0); err != nil {
		return nil, err
	}
	if native.Uint32(start[pageHeaderSize:]) != boltMagic && native.Uint32(start[pageSize+pageHeaderSize:]) != boltMagic {
		if size >= pageHeaderSize+4 && len(bytes.Trim(start, "\x00")) > 0 {
			return nil, fmt.Errorf("%w: it is not a bbolt database", ErrForeign)
		}
		return nil, damagedf("the start of the file is zeroed or truncated")
	}
	if size < 2*pageSize {
		return nil, damagedf("the file is truncated to %d bytes", size)
	}
	// Both must be sound, as a damaged one may have been the newer. A crash
	// cannot tear one, since it lies within a sector.
	older, err := decodeMeta(start, 0)
	if err != nil {
		return nil, err
	}
	newer, err := decodeMeta(start, 1)
	if err != nil {
		return nil, err
	}
	if older.txid > newer.txid {
		older, newer = newer, older
	}
	if newer.txid != older.txid+1 {
		return nil, damagedf("the meta pages are of commits %d and %d, so one was lost", older.txid, newer.txid)
	}
	if newer.pages > uint64(size/pageSize) {
		return nil, damagedf("the file is truncated to %d bytes, of %d pages in use", size, newer.pages)
	}
	return &pageFile{r: r, meta: newer, met: make([]bool, newer.pages)}, nil
}

func decodeMeta(start []byte, page int) (meta, error) {
	b := start[page*pageSize+pageHeaderSize:]
	sum := fnv.New64a()
	sum.Write(b[:56])
	if native.Uint32(b) != boltMagic || native.Uint64(b[56:]) != sum.Sum64() {
		return meta{}, damagedf("meta page %d fails its checksum, so the last write may be lost", page)
	}
	version := native.Uint32(b[4:])
	size := native.Uint32(b[8:])
	if version != boltVersion || size != pageSize {
		return meta{}, fmt.Errorf("%w: it is a bbolt database of version %d with pages of %d bytes", ErrForeign, version, size)
	}
	return meta{
		root:     native.Uint64(b[16:]),
		freelist: native.Uint64(b[32:]),
		pages:    native.Uint64(b[40:]),
		txid:     native.Uint64(b[48:]),
	}, nil
}

// claim notes that a page has been met, which rules out cycles and sharing.
func (f *pageFile) claim(id uint64) error {
	if id < 2 || id >= f.pages {
		return damagedf("page %d is out of range", id)
	}
	if f.met[id] {
		return damagedf("page %d is used twice", id)
	}
	f.met[id] = true
	return nil
}

// page claims and reads a page with its overflow.
func (f *pageFile) page(id uint64) ([]byte, error) {
	if err := f.claim(id); err != nil {
		return nil, err
	}
	p := make([]byte, pageSize)
	if _, err := f.r.ReadAt(p, int64(id)*pageSize); err != nil {
		return nil, err
	}
	overflow := uint64(native.Uint32(p[12:]))
	if native.Uint64(p) != id || overflow >= maxBuffer/pageSize {
		return nil, damagedf("page %d has a bad header", id)
	}
	if overflow == 0 {
		return p, nil
	}
	for i := range overflow {
		if err := f.claim(id + 1 + i); err != nil {
			return nil, err
		}
	}
	p = make([]byte, (1+overflow)*pageSize)
	_, err := f.r.ReadAt(p, int64(id)*pageSize)
	return p, err
}

// walkRoot visits the top-level buckets.
func (f *pageFile) walkRoot(visit func(entry) error) error {
	return f.walkPage(f.root, nil, 0, visit)
}

// walk visits the entries of a nested bucket as they are stored. The caller
// knows what keys to expect, and so checks their order.
func (f *pageFile) walk(bucket entry, visit func(entry) error) error {
	root := native.Uint64(bucket.value)
	if root != 0 {
		return f.walkPage(root, nil, 0, visit)
	}
	inline := bucket.value[bucketHeaderSize:]
	if len(inline) < pageHeaderSize || native.Uint16(inline[8:]) != leafPage {
		return damagedf("bucket %q has a bad inline page", bucket.key)
	}
	return f.walkNode(inline, nil, 0, visit)
}

func (f *pageFile) walkPage(id uint64, firstKey []byte, depth int, visit func(entry) error) error {
	p, err := f.page(id)
	if err != nil {
		return err
	}
	return f.walkNode(p, firstKey, depth, visit)
}

// walkNode visits the subtree at p, which its parent files under firstKey.
func (f *pageFile) walkNode(p, firstKey []byte, depth int, visit func(entry) error) error {
	id := native.Uint64(p)
	kind := native.Uint16(p[8:])
	count := int(native.Uint16(p[10:]))
	knownKind := kind == branchPage || kind == leafPage
	fits := pageHeaderSize+count*elementSize <= len(p) && depth <= maxDepth
	wronglyEmpty := count == 0 && (depth > 0 || kind == branchPage)
	if !knownKind || !fits || wronglyEmpty {
		return damagedf("page %d is not a sound branch or leaf", id)
	}
	for i := range count {
		e, child, ok := decodeElement(p[pageHeaderSize+i*elementSize:], kind)
		if !ok {
			return damagedf("page %d has a bad element", id)
		}
		if i == 0 && depth > 0 && !bytes.Equal(e.key, firstKey) {
			return damagedf("page %d is filed under the wrong key", id)
		}
		var err error
		if kind == branchPage {
			err = f.walkPage(child, e.key, depth+1, visit)
		} else {
			err = visit(e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// decodeElement reads the element at the start of b, which runs to the end of
// the page. A branch element is offset, key size and child page; a leaf element
// is flags, offset, key size and value size.
func decodeElement(b []byte, kind uint16) (e entry, child uint64, ok bool) {
	field := func(i int) uint64 { return uint64(native.Uint32(b[4*i:])) }
	var flags, offset, keySize, valueSize uint64
	if kind == branchPage {
		offset = field(0)
		keySize = field(1)
		child = native.Uint64(b[8:])
	} else {
		flags = field(0)
		offset = field(1)
		keySize = field(2)
		valueSize = field(3)
	}
	shortBucket := flags == 1 && valueSize < bucketHeaderSize
	if offset+keySize+valueSize > uint64(len(b)) || flags > 1 || shortBucket {
		return entry{}, 0, false
	}
	b = b[offset:]
	return entry{key: b[:keySize], value: b[keySize:][:valueSize], bucket: flags == 1}, child, true
}

// checkFreelist requires the free pages to be exactly those not yet met.
func (f *pageFile) checkFreelist() error {
	p, err := f.page(f.freelist)
	if err != nil {
		return err
	}
	count := uint64(native.Uint16(p[10:]))
	ids := p[pageHeaderSize:]
	if count == 0xFFFF { // too many for the header
		count = native.Uint64(ids)
		ids = ids[8:]
	}
	if native.Uint16(p[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return damagedf("page %d is not a sound free list", f.freelist)
	}
	for i := range count {
		if err := f.claim(native.Uint64(ids[8*i:])); err != nil {
			return err
		}
	}
	for id := 2; id < len(f.met); id++ {
		if !f.met[id] {
			return damagedf("page %d is neither used nor free", id)
		}
	}
	return nil
}
