package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// In some runs hosts add and remove their resources while they run, as package
// commit's AddResource and RemoveResource do.

// presence is whether a resource is part of its host's running boot.
type presence uint8

const (
	present  presence = iota // The boot has it.
	removing                 // The boot has begun to remove it.
	absent                   // The boot started without it, or has removed it.
)

// startingResources leaves some of a boot's resources out, to be added later.
func (w *world) startingResources(h *host, all []protocol.Resource) (first []protocol.Resource) {
	h.configured = all
	for _, config := range all {
		r := h.resource(config.Name)
		mayLack := w.changing && !w.over && !h.old()
		if mayLack && w.chance(0.3) {
			r.presence = absent
			w.later(func() { w.addResource(h, config.Name) })
			continue
		}
		r.presence = present
		first = append(first, config)
	}
	return first
}

func (w *world) addResource(h *host, name string) {
	b := h.boot
	r := h.resource(name)
	i := slices.IndexFunc(h.configured, func(config protocol.Resource) bool { return config.Name == name })
	if b == nil || r.presence != absent || i < 0 {
		return
	}
	w.logf("%s adds %s", h.name, name)
	w.stats.Added++
	r.presence = present
	w.step(b, func() { b.core.AddResource(h.configured[i]) })
	w.announceOffers(b)
}

// removeResource removes one of a host's resources, and adds it again later.
func (w *world) removeResource(h *host) {
	b := h.boot
	if b == nil || h.old() {
		return
	}
	r := h.resource(h.configured[w.rng.IntN(len(h.configured))].Name)
	if r.presence != present {
		return
	}
	w.logf("%s begins to remove %s", h.name, r.name)
	r.presence = removing
	w.step(b, func() { b.core.RetireResource(r.name, nil) })
	w.announceOffers(b)
	w.awaitRemoval(b, r)
}

func (w *world) awaitRemoval(b *boot, r *resource) {
	removed := false
	w.step(b, func() { removed = b.core.RemoveResource(r.name) })
	if b.ended {
		return
	}
	if !removed {
		w.after(4*ms, b, func() { w.awaitRemoval(b, r) })
		return
	}
	w.logf("%s has removed %s", b.name, r.name)
	w.stats.Removed++
	w.checkRemovable(b, r)
	w.interrupt(b, r)
	r.presence = absent
	r.removals++
	w.announceOffers(b)
	if w.over {
		w.addResource(b.host, r.name)
	} else {
		w.later(func() { w.addResource(b.host, r.name) })
	}
}

// checkRemovable requires that a resource leaves with no call running, and with
// the outcome of every branch that its node has voted Yes for.
func (w *world) checkRemovable(b *boot, r *resource) {
	if len(r.running) > 0 {
		w.violate("resource contract", "%s removes %s while a call runs", b.name, r.name)
	}
	for _, br := range r.branches {
		if br.key.Log == b.self.Log && br.applied == 0 && w.history(br.key.Tx).disk(br.key.Log).vote == protocol.Committed {
			w.violate("resource contract", "%s removes %s while %v is open", b.name, r.name, br.key)
		}
	}
}

func (w *world) announceOffers(b *boot) {
	b.offers = b.core.Offers()
	w.noticeLater(b.host)
}

// restoreResources gives every running host all its resources again.
func (w *world) restoreResources() {
	for _, h := range w.hosts {
		for _, config := range h.configured {
			w.addResource(h, config.Name)
		}
	}
}
