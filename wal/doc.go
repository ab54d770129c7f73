// Package wal is a group-committing, checksummed write-ahead log on bbolt.
//
// [Log.Append] buffers a record and [Log.Flush] starts a write of all that is
// buffered. One goroutine does the writing, so whatever arrives during a write
// shares the next one, and an idle log waits for nothing. [Log.Rewrite]
// replaces the whole log with a checkpoint. [Open] replays what is stored.
//
// The log prefers stopping to guessing. A failed write stops it for good, as
// the state of the disk is then unknown. A file that is damaged, missing,
// foreign, newer or in use is refused, unchanged, before any record is
// replayed. What it cannot see is a whole directory put back from an older
// copy; [Log.Position] lets someone who remembers the log notice that.
//
// # Format
//
// A directory holds two files. wal.lock is locked while the log is in use and
// holds the log's identity in hexadecimal, as evidence that a log was made
// there. wal.db is a bbolt database with 4 KiB pages and two buckets. Integers
// are big-endian, and checksums are CRC-32C.
//
// Bucket "head" has the one key "head":
//
//	magic    8 bytes  "nbac-wal"
//	version  uint32   2
//	id       uint64   the log identity
//	starts   uint32   how often the log has been opened
//	first    uint64   the position of the last checkpoint, or 1
//	skew     uint64   bbolt's transaction ID minus the log's position
//	checksum uint32   of all the above
//
// Every version keeps the magic and version first and the checksum last, so
// that a newer file can be told from a damaged one. Version 1 has the same
// layout, and Open raises it: a program of its time would take later records
// for damage, and this way says that the log is newer.
//
// Bucket "batches" has a batch for each write, keyed by its position as a
// uint64. The bucket's sequence number is the position of the last, and every
// position from first to that one must be present. Batches before first are
// superseded: they are ignored, and deleted as their space is needed. A batch is:
//
//	records           each a uvarint length and that many bytes
//	checksum uint32   of id, position and records
//
// A batch of up to 1 KiB is the value of its key. A longer one is a nested
// bucket of parts of up to 256 KiB, keyed by uint32 from 0, because bbolt
// copies a whole leaf to add a key to it: in pages of its own, a long batch is
// written once.
package wal
