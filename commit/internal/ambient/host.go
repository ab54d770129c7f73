package ambient

import (
	"context"
	"sync"
	"sync/atomic"
)

// Host is what one node keeps for the transactions that contexts carry.
type Host struct {
	keys atomic.Pointer[[][]byte] // The first one signs.

	introduce sync.Once
	self      Self

	doors     doorList  // The ways by which the node is called.
	databases databases // What its SQL resources say of themselves.

	// Hooks holds the functions that wait for an outcome.
	Hooks HookTable

	// SoleCommitters are the resources that can commit in one phase.
	SoleCommitters SoleCommitters
}

// Self describes a node, and is all that a Host can ask of it.
type Self struct {
	Name    string
	Host    string // The host part of the node's address.
	Cluster string // It is empty if the cluster has no name.
	Program string // The import path of the main package.

	// Resources returns the names of the node's resources, in order.
	Resources func() []string

	// ReleasedKey returns the name by which replicas that speak version 1 know
	// each other. It must not wait.
	ReleasedKey func() string

	// Pending asks the cluster whether a transaction is still undecided. It
	// reports false if nobody says so soon.
	Pending func(ctx context.Context, tx string) bool
}

// Introduce tells h of its node, before any part is made. Only the first call counts.
func (h *Host) Introduce(self func() Self) { h.introduce.Do(func() { h.self = self() }) }

// Attachment leads from a value of package commit's API to its node's Host. Such
// a value embeds it under an unexported name, so that only the library's own
// packages can follow it, even through a resource that a user has wrapped.
type Attachment struct{ host *Host }

// Attach returns an attachment to h.
func Attach(h *Host) Attachment { return Attachment{h} }

func (a Attachment) attachedHost() *Host { return a.host }

// HostOf follows an attachment. It returns nil for a value that no node made.
func HostOf(value interface{ attachedHost() *Host }) *Host { return value.attachedHost() }
