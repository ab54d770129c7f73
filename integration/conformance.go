package integration

import (
	"context"
	"errors"
	"fmt"

	"github.com/nbac/nbac/commit"
)

// Subject presents a resource to Conformance as a store of named values. Names
// and values are at most 32 bytes of [a-z0-9-]. No name is used in two checks
// or two runs, so an external database needs no cleaning between them.
type Subject[R commit.Resource] struct {
	// Open opens the resource. It is given the same directory after a crash,
	// and must then find what it had made durable.
	Open func(dir string) (R, error)

	// Write returns the payload of a branch that sets a value. A resource that
	// works under the transaction's ID before Prepare does that work here.
	Write func(ctx context.Context, r R, tx commit.ID, name, value string) (payload []byte, err error)

	// Read returns a committed value, or "" if there is none. It is not called
	// while a branch that writes the value is open.
	Read func(ctx context.Context, r R, name string) (string, error)

	// Unlocked says that by design two prepared branches may write one value.
	// Otherwise the second must fail, or wait until its context ends.
	Unlocked bool

	// Stateless says that it is meant for stateless members. It must then be
	// Adoptable, and Open must reach the same database on any directory, also
	// while it is open on another. Otherwise an Adoptable is tried beside a
	// live sibling only if Open turns out to allow that.
	Stateless bool
}

// Conformance checks a resource against the contract of [commit.Resource], and
// of [commit.Forgetter], [commit.Lister], [commit.Holder] and
// [commit.Adoptable] if it implements them. Its error has a line for each check
// that failed.
func Conformance[R commit.Resource](s Subject[R]) error {
	if s.Open == nil || s.Write == nil || s.Read == nil {
		return errors.New("integration: a Subject needs Open, Write and Read")
	}
	plain := Subject[commit.Resource]{
		Open: func(dir string) (commit.Resource, error) { return s.Open(dir) },
		Write: func(ctx context.Context, r commit.Resource, tx commit.ID, name, value string) ([]byte, error) {
			return s.Write(ctx, r.(R), tx, name, value)
		},
		Read: func(ctx context.Context, r commit.Resource, name string) (string, error) {
			return s.Read(ctx, r.(R), name)
		},
		Unlocked: s.Unlocked, Stateless: s.Stateless,
	}
	var failures []error
	for _, c := range checks {
		if err := try(plain, c.run); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", c.name, err))
			if errors.Is(err, errHung) {
				break // whatever it holds would hang the rest
			}
		}
	}
	return errors.Join(failures...)
}
