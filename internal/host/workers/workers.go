// Package workers runs jobs as if each had a goroutine of its own, at less cost: a
// worker goes through quick ones in a row and reports them together. Before
// each job it sees that a spare worker is on its way for whatever else waits,
// so a slow job delays nothing.
package workers

import "sync"

// Pool is ready once its exported fields are set.
type Pool[J any] struct {
	Run     func(J)   // may block
	Report  func([]J) // takes jobs that have run, and may call Add
	Running *sync.WaitGroup

	mu            sync.Mutex
	waiting, done []J
	spare         bool
}

// maxUnreported keeps reports flowing while jobs never run out.
const maxUnreported = 256

// Add queues a job, and never blocks.
func (p *Pool[J]) Add(job J) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waiting = append(p.waiting, job)
	p.callSpare()
}

func (p *Pool[J]) callSpare() {
	if !p.spare && len(p.waiting)+len(p.done) > 0 {
		p.spare = true
		p.Running.Go(p.work)
	}
}

func (p *Pool[J]) work() {
	p.mu.Lock()
	p.spare = false
	for p.report(); len(p.waiting) > 0; {
		job := p.waiting[0]
		clear(p.waiting[:1])
		p.waiting = p.waiting[1:]
		p.callSpare()
		p.mu.Unlock()
		p.Run(job)
		p.mu.Lock()
		p.done = append(p.done, job)
		if len(p.waiting) == 0 || len(p.done) >= maxUnreported {
			p.report()
		}
	}
	p.mu.Unlock()
}

// report lets go of the lock while it calls out.
func (p *Pool[J]) report() {
	done := p.done
	if len(done) > 0 {
		p.done = nil
		p.mu.Unlock()
		p.Report(done)
		p.mu.Lock()
	}
}
