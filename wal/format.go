package wal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

const (
	formatVersion = 2
	magic         = "nbac-wal"
	headSize      = 44
	checksumSize  = 4

	pageSize  = 4096
	maxInline = 1 << 10   // longest batch that shares a leaf with others
	partSize  = 256 << 10 // short enough to find free pages in a row
)

var (
	headName    = []byte("head")
	batchesName = []byte("batches")
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
)

// head is the part of the log's state that an ordinary write leaves alone.
type head struct {
	version uint32
	id      uint64
	starts  uint32
	first   uint64
	// skew ties the data to bbolt's meta page. Each write raises both the
	// position and bbolt's transaction ID by one, so pages left over from an
	// earlier write cannot pass for the last.
	skew uint64
}

func (h head) encode() []byte {
	b := append(make([]byte, 0, headSize), magic...)
	b = binary.BigEndian.AppendUint32(b, h.version)
	b = binary.BigEndian.AppendUint64(b, h.id)
	b = binary.BigEndian.AppendUint32(b, h.starts)
	b = binary.BigEndian.AppendUint64(b, h.first)
	b = binary.BigEndian.AppendUint64(b, h.skew)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func decodeHead(b []byte) (head, error) {
	end := len(b) - checksumSize
	if end < len(magic)+4 || binary.BigEndian.Uint32(b[end:]) != crc32.Checksum(b[:end], castagnoli) {
		return head{}, damagedf("the head fails its checksum")
	}
	if !bytes.HasPrefix(b, []byte(magic)) {
		return head{}, fmt.Errorf("%w: the head starts with %q", ErrForeign, b[:len(magic)])
	}
	version := binary.BigEndian.Uint32(b[8:])
	if version > formatVersion {
		return head{}, fmt.Errorf("%w: it is version %d and this program reads up to %d", ErrNewer, version, formatVersion)
	}
	if version == 0 || len(b) != headSize {
		return head{}, damagedf("a head of version %d and %d bytes", version, len(b))
	}
	return head{
		version: version,
		id:      binary.BigEndian.Uint64(b[12:]),
		starts:  binary.BigEndian.Uint32(b[20:]),
		first:   binary.BigEndian.Uint64(b[24:]),
		skew:    binary.BigEndian.Uint64(b[32:]),
	}, nil
}

func appendRecord(batch, record []byte) []byte {
	return append(binary.AppendUvarint(batch, uint64(len(record))), record...)
}

// seal ends a batch with its checksum.
func seal(records []byte, id, position uint64) []byte {
	return binary.BigEndian.AppendUint32(records, batchChecksum(records, id, position))
}

// batchChecksum covers id and position so that a sound batch in the wrong
// place fails too.
func batchChecksum(records []byte, id, position uint64) uint32 {
	var place [16]byte
	binary.BigEndian.PutUint64(place[:], id)
	binary.BigEndian.PutUint64(place[8:], position)
	return crc32.Update(crc32.Checksum(place[:], castagnoli), castagnoli, records)
}

// eachRecord checks a sealed batch and visits its records.
func eachRecord(batch []byte, id, position uint64, visit func(record []byte) error) error {
	end := len(batch) - checksumSize
	if end < 0 || binary.BigEndian.Uint32(batch[end:]) != batchChecksum(batch[:end], id, position) {
		return damagedf("batch %d fails its checksum", position)
	}
	for rest := batch[:end]; len(rest) > 0; {
		size, n := binary.Uvarint(rest)
		if n <= 0 || size > uint64(len(rest)-n) {
			return damagedf("a record overruns batch %d", position)
		}
		rest = rest[n:]
		if err := visit(rest[:size:size]); err != nil {
			return err
		}
		rest = rest[size:]
	}
	return nil
}
