package commit

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"

	"github.com/nbac/nbac/internal/protocol"
)

// ID names a transaction, uniquely across nodes and restarts. It is comparable.
type ID struct{ id protocol.ID }

// ParseID reads what ID.String returns, as it may have been pasted: in either
// case, and with spaces or quotes around it. It also takes the key of a branch,
// as a database lists it, for the transaction of that branch.
func ParseID(s string) (ID, error) {
	text := strings.ToLower(strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune("\"'`\ufeff", r)
	}))
	text = unhex(text)
	id, ok := protocol.ParseID(text)
	fields := strings.SplitN(text, "-", 5)
	if len(fields) == 5 && fields[4] != "" {
		// After the branch's number, a database may show a name of its own.
		key, isKey := protocol.ParseKey(strings.Join(fields[:4], "-") + "-0")
		hasBranch := strings.ContainsAny(fields[4][:1], "0123456789abcdef")
		id = key.Tx
		ok = isKey && hasBranch && !strings.Contains(fields[4], "nbac-")
	}
	if !ok {
		return ID{}, fmt.Errorf("commit: %.64q is not a transaction ID, which looks like 5f3a09c2d4e6b871-42, nor the key of a branch", s)
	}
	return ID{id}, nil
}

// unhex decodes a key that XA RECOVER spells as 0x6e62... or X'6e62...'.
func unhex(text string) string {
	for _, prefix := range []string{"0x", "x'"} {
		rest, found := strings.CutPrefix(text, prefix)
		digits, _, _ := strings.Cut(rest, "'")
		if key, err := hex.DecodeString(digits); found && err == nil {
			return string(key)
		}
	}
	return text
}

// String returns at most 36 characters, safe in URLs and SQL.
func (id ID) String() string { return id.id.String() }

// MarshalText returns what String does.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what MarshalText returns.
func (id *ID) UnmarshalText(text []byte) error {
	parsed, err := ParseID(string(text))
	if err == nil {
		*id = parsed
	}
	return err
}
