package commit_test

import (
	"encoding/json"
	"net/url"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
)

func TestParseIDRefusesWhatNamesNoTransaction(t *testing.T) {
	for _, s := range []string{
		"", "-", "5f3a09c2d4e6b871", "5f3a09c2d4e6b871-", "3a09c2d4e6b871-42", "5f3a09c2d4e6b871-042",
		"5f3a09c2d4e6b871-+42", "5f3a09c2d4e6b871 -42", "nbac-b1-5f3a09c2d4e6b871-2a", "nbac-b1-5f3a09c2d4e6b871-2a-", "xa-b1-5f3a09c2d4e6b871-2a-0",
		"nbac-1-2-3-0\nnbac-1-2-4-0", "5f3a09c2d4e6b871-18446744073709551615",
		strings.Repeat("f", 1<<20),
	} {
		if id, err := commit.ParseID(s); err == nil || id != (commit.ID{}) || len(err.Error()) > 200 {
			t.Errorf("%.40q gives %v, %.300v", s, id, err)
		}
	}
}

func TestParseIDTakesWhatPeoplePaste(t *testing.T) {
	for _, s := range []string{
		"5F3A09C2D4E6B871-42", " 5f3a09c2d4e6b871-42\r\n", `"5f3a09c2d4e6b871-42"`, "\ufeff5f3a09c2d4e6b871-42\u00a0",
		// A key spells the counter in hexadecimal.
		"nbac-b1-5f3a09c2d4e6b871-2a-0", "'nbac-b1-5f3a09c2d4e6b871-2a-fff.0123456789abcdef'", "nbac-b1-5f3a09c2d4e6b871-2a-fff0123456789abcdef",
		"0x6E6261632D62312D356633613039633264346536623837312D32612D306162", "X'6e6261632d62312d356633613039633264346536623837312d32612d30',X'6162',1851941219",
	} {
		if id, err := commit.ParseID(s); err != nil || id.String() != "5f3a09c2d4e6b871-42" {
			t.Errorf("%q gives %v, %v", s, id, err)
		}
	}
}

func FuzzParseID(f *testing.F) {
	for _, s := range []string{"5f3a09c2d4e6b871-42", "0000000000000000-0", "ffffffffffffffff-4611686018427387904", "0-0", ""} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		id, err := commit.ParseID(s)
		text := id.String()
		if again, _ := commit.ParseID(text); again != id || len(text) > 36 || url.PathEscape(text) != text {
			t.Errorf("%q is accepted, as %v", s, id)
		}
		var other commit.ID
		if otherErr := other.UnmarshalText([]byte(s)); other != id || (otherErr == nil) != (err == nil) {
			t.Errorf("%q: ParseID and UnmarshalText differ", s)
		}
	})
}

func TestTextForms(t *testing.T) {
	type forms struct {
		ID       commit.ID
		Outcomes []commit.Outcome
		Causes   []commit.Cause
	}
	const text = `{"ID":"5f3a09c2d4e6b871-42","Outcomes":["unknown","pending","committed","aborted"],` +
		`"Causes":["none","refused","suspected","restarted","deadline","unavailable","cancelled",` +
		`"unknown-resource","unknown-node","no-witness","invalid","forced"]}`
	var f forms
	must(t, json.Unmarshal([]byte(text), &f))
	if back, err := json.Marshal(f); string(back) != text {
		t.Errorf("got %s, %v", back, err)
	}
	if f.Outcomes[0] != 0 || f.Outcomes[2] != commit.Committed || f.Causes[4] != commit.CauseDeadline {
		t.Errorf("got %d and %d", f.Outcomes, f.Causes)
	}
	for _, bad := range []string{`{"ID":"x"}`, `{"Outcomes":["maybe"]}`, `{"Causes":["fate"]}`} {
		expectError(t, json.Unmarshal([]byte(bad), &f), "is not a")
	}
}
