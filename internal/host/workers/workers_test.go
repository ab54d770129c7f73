package workers

import (
	"sync"
	"testing"
	"testing/synctest"
)

// Whichever jobs block, every other is run and reported meanwhile, and each just once.
func TestSlowJobsDelayNothing(t *testing.T) {
	const jobs = 3 * maxUnreported
	for _, every := range []int{1, 2, 7, jobs - 1} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var ran, reported [jobs]int
			gate := make(chan struct{})
			p := Pool[int]{Running: new(sync.WaitGroup)}
			p.Run = func(job int) {
				ran[job]++
				if job%every == 0 {
					<-gate
				}
			}
			p.Report = func(done []int) {
				mu.Lock()
				defer mu.Unlock()
				for _, job := range done {
					reported[job]++
				}
			}
			for job := range jobs {
				p.Add(job)
			}
			synctest.Wait()
			for job := range jobs {
				if ran[job] != 1 || reported[job] != min(job%every, 1) {
					t.Errorf("with every %d blocked, job %d ran %d times and was reported %d times", every, job, ran[job], reported[job])
				}
			}
			close(gate)
			p.Running.Wait()
			for job, times := range reported {
				if times != 1 {
					t.Errorf("job %d was reported %d times", job, times)
				}
			}
		})
	}
}
