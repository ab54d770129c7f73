// Package txn is the vocabulary that the parts of the protocol share.
package txn

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// ID names a transaction: its origin's boot, and a counter from 1.
type ID struct{ Boot, Seq uint64 }

func (id ID) String() string { return fmt.Sprintf("%016x-%d", id.Boot, id.Seq) }

// Compare orders IDs by boot, then by counter.
func (id ID) Compare(o ID) int {
	return cmp.Or(cmp.Compare(id.Boot, o.Boot), cmp.Compare(id.Seq, o.Seq))
}

// ParseID accepts exactly what String produces.
func ParseID(s string) (ID, bool) {
	boot, seq, _ := strings.Cut(s, "-")
	b, err1 := strconv.ParseUint(boot, 16, 64)
	n, err2 := strconv.ParseUint(seq, 10, 64)
	id := ID{b, n}
	return id, err1 == nil && err2 == nil && n <= MaxSeq && id.String() == s
}

// Key names a branch, the same way after any restart.
type Key struct {
	Log    uint64 // the participant's log identity
	Tx     ID
	Branch int // index in the descriptor
}

const keyPrefix = "nbac-"

// String returns at most 59 bytes of [a-z0-9-], which fits an XA identifier.
func (k Key) String() string {
	b := append(make([]byte, 0, 64), keyPrefix...)
	for _, v := range [...]uint64{k.Log, k.Tx.Boot, k.Tx.Seq} {
		b = append(strconv.AppendUint(b, v, 16), '-')
	}
	return string(strconv.AppendUint(b, uint64(k.Branch), 16))
}

// KeyPrefix returns what the keys of one log start with.
func KeyPrefix(log uint64) string { return keyPrefix + strconv.FormatUint(log, 16) + "-" }

// ParseKey accepts exactly what String produces.
func ParseKey(s string) (Key, bool) {
	var v [4]uint64
	fields := strings.SplitN(strings.TrimPrefix(s, keyPrefix), "-", len(v))
	for i, f := range fields {
		var err error
		v[i], err = strconv.ParseUint(f, 16, 64)
		if err != nil {
			return Key{}, false
		}
	}
	k := Key{v[0], ID{v[1], v[2]}, int(v[3] % MaxBranches)}
	return k, k.Tx.Seq <= MaxSeq && k.String() == s
}

// Limits of the formats.
const (
	MaxName     = 128
	MaxBranches = 4096
)

// Member names one run of one node.
type Member struct {
	Name      string
	Log, Boot uint64
	Starts    uint32 // orders the boots of one log; 0 if the member is stateless
}

// Stateless reports whether m has no disk. Its Log is then made for one run (rule 9).
func (m Member) Stateless() bool { return m.Starts == 0 }
