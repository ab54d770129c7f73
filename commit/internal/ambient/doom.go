package ambient

import (
	"errors"
	"strings"
)

// Doom is why a transaction can only abort.
type Doom struct {
	Text    string `json:"text"`
	Passing bool   `json:"passing,omitempty"` // another try may well commit
	Outside bool   `json:"outside,omitempty"` // work may have been done outside the transaction

	cause error // nil if it came from another service
}

// Permanent returns a doom that another try would only repeat.
func Permanent(cause error) *Doom { return &Doom{Text: cause.Error(), cause: cause} }

// Temporary returns a doom that another try may get past.
func Temporary(cause error) *Doom { return &Doom{Text: cause.Error(), Passing: true, cause: cause} }

func (d *Doom) Error() string { return "commit: the transaction cannot commit: " + d.Text }

func (d *Doom) Unwrap() error { return d.cause }

// Temporary reports whether the transaction should be tried again.
func (d *Doom) Temporary() bool { return d.Passing }

// maxText keeps a report within what proxies allow for a header.
const maxText = 512

// told returns the doom as a node reports it to its caller.
func (d *Doom) told(node string) *Doom {
	told := Doom{Text: d.Text, Passing: d.Passing, Outside: d.Outside}
	if d.cause != nil {
		told.Text = "at node " + node + ": " + d.Text
	}
	if len(told.Text) > maxText {
		told.Text = strings.ToValidUTF8(told.Text[:maxText], "") + "…"
	}
	return &told
}

// ErrEnded is the answer to work that comes after its transaction.
var ErrEnded = errors.New("commit: the transaction of this context has ended")

var (
	errSealed   = errors.New("work came after the response had begun")
	errInFlight = errors.New("the function returned while a call or a statement was still in flight")
)
