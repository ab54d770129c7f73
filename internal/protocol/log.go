package protocol

import "time"

// urgency says when a record has to reach the disk.
type urgency uint8

const (
	lazily urgency = iota // It goes with whatever is written next.
	soon                  // The same, but within Config.Linger.
	forced                // A write starts now.
)

// logWriter appends records to the node's log, and follows how far they are on
// disk. Records are numbered from 1 in each boot, and reach the disk in order.
// A stateless member has no log, so it writes nothing and waits for nothing.
type logWriter struct {
	cfg     *Config
	clock   *clock
	records sink[Record]

	// version is that of the records, as the last FormatRecord gives it.
	version uint8
	// appended is the number of the last record, and synced that of the last on disk.
	appended, synced uint64
	// flushAt is when a write has to start, for the records that go soon.
	flushAt time.Duration
	// flushing says that this step has to start a write.
	flushing bool
}

// write appends a record and returns its number.
func (l *logWriter) write(r Record, u urgency) uint64 {
	if l.cfg.Self.Stateless() {
		return 0
	}
	l.raiseVersion(r.version())
	l.records.add(r)
	l.appended++
	switch u {
	case forced:
		l.flush()
	case soon:
		l.flushSoon()
	}
	return l.appended
}

// writeAbout appends a record about t and returns its number. The first one
// carries the descriptor.
func (l *logWriter) writeAbout(t *tx, r *Record, u urgency) uint64 {
	r.Tx = t.id
	if !t.logged {
		r.Desc = t.desc
		t.logged = true
	}
	return l.write(*r, u)
}

// flush starts a write now, and returns the number of the last record in it.
func (l *logWriter) flush() uint64 {
	l.flushing = true
	l.flushAt = never
	return l.appended
}

// flushSoon has a write start within Config.Linger, and returns the number of the last record so far.
func (l *logWriter) flushSoon() uint64 {
	l.flushAt = min(l.flushAt, l.clock.now+l.cfg.Linger)
	return l.appended
}

// raiseVersion says in the log that later records may be of a version, so that
// an older program refuses it as newer, and does not take it for damaged.
func (l *logWriter) raiseVersion(version uint8) {
	if version > l.version && !l.cfg.Self.Stateless() {
		l.version = version
		l.records.add(formatRecord(version))
		l.appended++
	}
}

// noteVersion takes the version that a log is found to have, or that a
// checkpoint needs. It returns the version from here on.
func (l *logWriter) noteVersion(version uint8) uint8 {
	l.version = max(l.version, version)
	return l.version
}

// onDisk reports whether the record with a number has been synced.
func (l *logWriter) onDisk(number uint64) bool { return number <= l.synced }

func (l *logWriter) onSynced(number uint64) { l.synced = max(l.synced, number) }

func (l *logWriter) next() time.Duration { return l.flushAt }

func (l *logWriter) advance() {
	if l.flushAt <= l.clock.now {
		l.flush()
	}
}

// takeFlush reports whether a write has been asked for since the last call.
func (l *logWriter) takeFlush() bool {
	wanted := l.flushing
	l.flushing = false
	return wanted
}
