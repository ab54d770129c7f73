package sim

import "github.com/nbac/nbac/internal/protocol"

// disk holds one log. Records pass through their real encoding.
type disk struct {
	self     protocol.Member // its last boot
	stored   [][]byte
	unsynced []entry
	synced   uint64 // records of this boot
	writing  bool
	wanted   bool // another write, after this one
}

// entry is a record, or a checkpoint that replaces all before it.
type entry struct {
	encoded    [][]byte
	checkpoint bool
	record     protocol.Record
	// described lists the transactions whose descriptors a checkpoint holds.
	described []protocol.ID
}

func (w *world) append(b *boot, r *protocol.Record) {
	if w.trace != nil {
		w.logf("%s appends %s", b.name, describeRecord(r))
	}
	w.checkRecord(b, r)
	b.disk.unsynced = append(b.disk.unsynced, entry{encoded: [][]byte{r.AppendTo(make([]byte, 0, 64))}, record: *r})
}

func (w *world) flush(b *boot) {
	d := b.disk
	d.wanted = d.writing
	if d.writing || len(d.unsynced) == 0 {
		return
	}
	d.writing = true
	count := len(d.unsynced)
	w.offer(func() string { return b.name + " sync" }, w.lag(ms, w.slowDisk), b, func() {
		w.logf("%s syncs %d", b.name, count)
		w.store(d, count)
		d.writing = false
		if d.wanted {
			w.flush(b)
		}
		w.step(b, func() { b.core.Synced(d.synced) })
		if !b.ended && w.chance(w.checkpoints) {
			w.checkpoint(b)
		}
	})
}

func (w *world) checkpoint(b *boot) {
	w.logf("%s checkpoints", b.name)
	e := entry{checkpoint: true}
	b.core.Checkpoint(func(r *protocol.Record) {
		e.encoded = append(e.encoded, r.AppendTo(nil))
		if r.Desc != nil && !r.Desc.IsStub() {
			e.described = append(e.described, r.Tx)
		}
	})
	b.disk.unsynced = append(b.disk.unsynced, e)
	w.flush(b)
}

// store makes the first entries durable.
func (w *world) store(d *disk, count int) {
	for i := range count {
		e := &d.unsynced[i]
		if e.checkpoint {
			d.stored = nil
			for _, id := range e.described {
				w.history(id).disk(d.self.Log).enlisted = true
			}
		} else {
			d.synced++
			w.noteDurable(d.self.Log, &e.record)
		}
		d.stored = append(d.stored, e.encoded...)
	}
	d.unsynced = d.unsynced[count:]
}

// loseTail loses any suffix of what is not synced.
func (w *world) loseTail(d *disk) {
	if w.chance(w.luckyCrash) {
		w.store(d, w.rng.IntN(len(d.unsynced)+1))
	}
	w.logf("%s loses %d unsynced", d.self.Name, len(d.unsynced))
	*d = disk{self: d.self, stored: d.stored}
}

func (w *world) read(d *disk) []protocol.Record {
	records := make([]protocol.Record, len(d.stored))
	for i, b := range d.stored {
		var err error
		records[i], err = w.decoder.Record(b)
		if err != nil {
			w.violate("format", "%s cannot read its own record: %v", d.self.Name, err)
		}
	}
	return records
}
