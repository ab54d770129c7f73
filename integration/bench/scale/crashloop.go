//go:build linux

package main

import (
	"errors"
	"slices"
	"time"

	"github.com/nbac/nbac/commit"
)

// crashLoop starts and kills stateless members for 30 s, as a bad deploy does,
// beside three that stay. Ten seconds later nothing of them should matter.
func (b *bench) crashLoop() error {
	const staying, atOnce, transactions = 3, 6, 30
	c, _, err := b.start(seeds, staying)
	defer c.close()
	began := time.Now()
	for i := 0; i < b.stateless && err == nil; i++ {
		time.Sleep(time.Until(began.Add(time.Duration(i) * 30 * b.second / time.Duration(b.stateless))))
		if i < atOnce {
			err = c.add(false)
		} else {
			err = c.replace(seeds + staying)
		}
	}
	if err != nil {
		return err
	}
	kill(c.members[seeds+staying:])
	c.members = c.members[:seeds+staying]
	b.wait(10)
	if err := c.order(c.members, order{Census: true}); err != nil {
		return err
	}
	most := slices.MaxFunc(c.members, func(p, q *process) int { return p.last.Trusted - q.last.Trusted })
	b.say("%d stateless members start and are killed in 30 s; 10 s later", b.stateless)
	b.say("  a member trusts at most %d others, of the %d that are up", most.last.Trusted, len(c.members)-1)

	rate := transactions / staying / (3 * b.second.Seconds())
	err = c.order(c.members[seeds:], order{Load: true, Rate: rate, Partners: []string{commit.Anywhere}})
	b.wait(3)
	err = errors.Join(err, c.setLoad(c.members[seeds:], 0))
	b.wait(6) // longer than a vote may take
	err = errors.Join(err, c.order(c.members, order{}))
	c.sayOutcomes()
	return err
}
