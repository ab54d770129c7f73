package reduce

// Canary is Figure 3 at one process. It runs one instance of NBAC after
// another, in which everyone votes Yes. Only a failure can abort such an
// instance, and a crashed process aborts the next, so the first abort is FS
// turning red.
//
// C is the cause of an abort. The zero Canary is green and ready to use.
type Canary[C any] struct {
	commits uint64
	voting  bool // instance commits+1 is undecided
	red     bool
	cause   C
}

// Next is line 3. It returns the number, from 1, of an instance for the caller
// to run. There is none once red, or while the last one is undecided: an
// instance in doubt says nothing, so the caller must learn its outcome.
func (c *Canary[C]) Next() (instance uint64, ok bool) {
	if c.red || c.voting {
		return 0, false
	}
	c.voting = true
	return c.commits + 1, true
}

// Committed reports that an instance decided Commit. Like Aborted, it ignores
// any instance but the undecided one, so news may come twice.
func (c *Canary[C]) Committed(instance uint64) {
	if c.awaits(instance) {
		c.voting = false
		c.commits++
	}
}

// Aborted reports that an instance decided Abort, and why: lines 4 and 5.
func (c *Canary[C]) Aborted(instance uint64, cause C) {
	if c.awaits(instance) {
		c.voting = false
		c.red = true
		c.cause = cause
	}
}

// Red is FS's output, with the cause of the abort. Once true, it stays true.
func (c *Canary[C]) Red() (cause C, red bool) { return c.cause, c.red }

// Commits returns how many instances have committed.
func (c *Canary[C]) Commits() uint64 { return c.commits }

func (c *Canary[C]) awaits(instance uint64) bool { return c.voting && instance == c.commits+1 }
