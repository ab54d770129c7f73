// Package crew runs jobs as if each had a goroutine of its own, at less cost: a
// worker goes through quick ones in a row and reports them together. Before
// each job it sees that a spare worker is on its way for whatever else waits,
// so a slow job delays nothing.
package crew

import "sync"

// Crew is ready once its exported fields are set.
type Crew[J any] struct {
	Run     func(J)   // may block
	Report  func([]J) // takes jobs that have run, and may call Add
	Workers *sync.WaitGroup

	mu            sync.Mutex
	waiting, done []J
	spare         bool
}

// maxUnreported keeps reports flowing while jobs never run out.
const maxUnreported = 256

// Add queues a job, and never blocks.
func (c *Crew[J]) Add(job J) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting = append(c.waiting, job)
	c.callSpare()
}

func (c *Crew[J]) callSpare() {
	if !c.spare && len(c.waiting)+len(c.done) > 0 {
		c.spare = true
		c.Workers.Go(c.work)
	}
}

func (c *Crew[J]) work() {
	c.mu.Lock()
	c.spare = false
	for c.report(); len(c.waiting) > 0; {
		job := c.waiting[0]
		clear(c.waiting[:1])
		c.waiting = c.waiting[1:]
		c.callSpare()
		c.mu.Unlock()
		c.Run(job)
		c.mu.Lock()
		c.done = append(c.done, job)
		if len(c.waiting) == 0 || len(c.done) >= maxUnreported {
			c.report()
		}
	}
	c.mu.Unlock()
}

// report lets go of the lock while it calls out.
func (c *Crew[J]) report() {
	done := c.done
	if len(done) > 0 {
		c.done = nil
		c.mu.Unlock()
		c.Report(done)
		c.mu.Lock()
	}
}
