package commit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// maxResources is how many resources a member can describe to the others exactly.
const maxResources = 8192

// presence is where a runner's resource stands in its life at the node.
type presence uint8

const (
	serving  presence = iota // It takes work.
	retiring                 // It takes no new work, and finishes what it has.
	stopping                 // The protocol has dropped it, and its last calls are returning.
)

// AddResource adds a resource to a running node, as for a new tenant or shard.
// It is recovered and swept like one in Config.Resources, and transactions wait
// for that. Other members find it with Anywhere once gossip has reached them.
//
// A node does not remember its resources, so add it again after each start.
// Its open branches wait for that. Ready does not depend on an added resource,
// so that one tenant's outage does not take a replica away from the others.
func (n *Node) AddResource(name string, r Resource) error {
	if err := n.addResource(name, r); err != nil {
		return fmt.Errorf("commit: adding a resource to node %q: %w", n.cfg.Name, err)
	}
	n.ambient.ResourcesChanged()
	return nil
}

func (n *Node) addResource(name string, resource Resource) error {
	if err := n.cfg.checkResource(name, resource); err != nil {
		return err
	}
	n.adding.Lock()
	defer n.adding.Unlock()
	if err := n.loop.checkRoom(name); err != nil {
		return err
	}
	if !n.cfg.Stateless {
		if err := markAddsResources(n.cfg.Dir); err != nil {
			return err
		}
	}
	r, err := newRunner(n.loop, name, resource)
	if err != nil {
		r.cancel()
		return fmt.Errorf("binding resource %q: %w", name, err)
	}
	ran := n.loop.step(func() {
		n.loop.runners[name] = r
		n.loop.core.AddResource(describeResource(name, resource))
		n.loop.announceOffers()
	})
	if !ran {
		return n.Err()
	}
	return nil
}

// checkRoom says why the node cannot take a resource of some name.
func (l *loop) checkRoom(name string) (err error) {
	ran := l.step(func() {
		switch r := l.runners[name]; {
		case l.draining:
			err = errDraining
		case r != nil && r.presence != serving:
			err = fmt.Errorf("the resource %q is still being removed: wait for RemoveResource to return nil", name)
		case r != nil:
			err = fmt.Errorf("it has a resource named %q already", name)
		case len(l.runners) > maxResources: // One of them is NoOp.
			err = fmt.Errorf("it has reached the limit of %d resources", maxResources)
		}
	})
	if !ran {
		return l.err()
	}
	return err
}

// RemoveResource takes a resource out of a running node, whether it was added
// or configured. The resource takes no new work from then on, and such
// transactions abort with CauseUnavailable. Those that have begun to use it go
// on to their outcomes. When RemoveResource returns nil the node has made its
// last call, and the caller may close the resource.
//
// If ctx ends first, the error says what remains, and the resource goes on
// refusing new work. Call RemoveResource again to finish.
func (n *Node) RemoveResource(ctx context.Context, name string) error {
	if err := n.removeResource(ctx, name); err != nil {
		return fmt.Errorf("commit: removing resource %q from node %q: %w", name, n.cfg.Name, err)
	}
	return nil
}

func (n *Node) removeResource(ctx context.Context, name string) error {
	r, err := n.retire(name)
	if err != nil {
		return err
	}
	for {
		remains, err := r.tryRemoval()
		if err != nil {
			return err
		}
		if remains == "" {
			break
		}
		if !sleep(ctx, poll) {
			return fmt.Errorf("%s: %w", remains, ctx.Err())
		}
	}
	// Any work that came too late to be waited for will never be prepared.
	r.releaseHeld()
	n.loop.step(func() {
		if n.loop.runners[name] == r {
			delete(n.loop.runners, name)
			n.ambient.ResourceRemoved(name)
		}
	})
	return nil
}

// retire makes a resource refuse new work, unless it does already.
func (n *Node) retire(name string) (r *runner, err error) {
	// No other resource may take the name between the steps below.
	n.adding.Lock()
	defer n.adding.Unlock()
	if !n.loop.step(func() { r = n.loop.runners[name] }) {
		return nil, n.Err()
	}
	if r == nil || name == NoOp {
		return nil, errors.New("the node has no resource of that name")
	}
	n.ambient.RetireDatabase(name)
	var held []protocol.ID
	for _, id := range r.held() {
		held = append(held, id.id)
	}
	n.loop.step(func() {
		if r.presence == serving {
			r.presence = retiring
			r.heldAtRetirement = held
			n.loop.core.RetireResource(name, held)
			n.loop.announceOffers()
		}
	})
	return r, nil
}

// tryRemoval takes a retiring resource one step further. It says what is still
// awaited, or returns "" once the node will never call the resource again.
func (r *runner) tryRemoval() (remains string, err error) {
	l := r.loop
	// Work passes from the resource's hands to the protocol's, so looking in
	// that order misses none.
	held := make(map[protocol.ID]bool)
	for _, id := range r.held() {
		held[id.id] = true
	}
	ran := l.step(func() {
		r.heldAtRetirement = slices.DeleteFunc(r.heldAtRetirement, func(id protocol.ID) bool { return !held[id] })
		switch {
		case r.presence == stopping:
		case len(r.heldAtRetirement) > 0:
			remains = fmt.Sprintf("%d transactions have work in it that is not yet prepared, such as %v", len(r.heldAtRetirement), r.heldAtRetirement[0])
		case !l.core.RemoveResource(r.name):
			remains = fmt.Sprintf("%d branches are open in it, or their ends are not yet recorded", l.core.Status().Resource(r.name).Branches)
		default:
			r.presence = stopping
			r.cancel()
			r.retries.stop()
			l.announceOffers()
		}
	})
	if !ran {
		return "", l.err()
	}
	if remains == "" && r.tasks.Load() > 0 {
		remains = "a call to it has not returned"
	}
	return remains, nil
}

// announceOffers tells the other members of a change. It runs under the node's
// lock, which keeps the announcements in order.
func (l *loop) announceOffers() {
	offers := l.core.Offers()
	l.mesh.SetOffers(string(offers.Short()), string(offers))
}

// resourceNames lists the host's resources, in order. It runs under the node's lock.
func (l *loop) resourceNames() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.runners)), func(name string) bool {
		return name == NoOp || l.runners[name].presence == stopping
	})
}

// currentResources is resourceNames for a caller that does not hold the lock.
func (l *loop) currentResources() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.resourceNames()
}

// checkResource says why a resource cannot serve at a node of this configuration.
func (c *Config) checkResource(name string, r Resource) error {
	if err := checkName("a name in Resources", name); err != nil {
		return err
	}
	_, adoptable := r.(Adoptable)
	switch {
	case r == nil:
		return fmt.Errorf("the resource %q is nil", name)
	case name == NoOp:
		return fmt.Errorf("the resource name %q is reserved", name)
	case c.Stateless && !adoptable:
		return fmt.Errorf("the resource %q (%T) is not Adoptable, and so cannot serve at a Stateless member: give the node a Dir", name, r)
	}
	return nil
}

func describeResource(name string, r Resource) protocol.Resource {
	_, forgetter := r.(Forgetter)
	_, lister := r.(Lister)
	_, adoptable := r.(Adoptable)
	return protocol.Resource{Name: name, Forgetter: forgetter, Lister: lister, Adoptable: adoptable}
}
