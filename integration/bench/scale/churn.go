//go:build linux

package main

import (
	"errors"
	"slices"
	"time"
)

// churn kills a tenth of the stateless members every ten seconds, one after
// another, and starts as many.
func (b *bench) churn() error {
	c, took, err := b.start(seeds, b.stateless)
	defer c.close()
	if err != nil {
		return err
	}
	b.say("%d stateless members and %d witnesses trust each other after %.1f s", b.stateless, seeds, took.Seconds())
	tenth := max(1, b.stateless/10)
	killedAt := map[string]time.Time{}
	endWitnesses := c.meter(slices.Clone(c.members[:seeds]))
	endSurvivors := c.meter(slices.Clone(c.members[len(c.members)-tenth:]))
	began := time.Now()
	for i := range b.rounds * tenth {
		// Until the next order the rest go on naming the dead, and not the new.
		if i%max(1, tenth/2) == 0 {
			err = c.setLoad(c.members[seeds:], b.rate)
		}
		time.Sleep(time.Until(began.Add(time.Duration(i+1) * 10 * b.second / time.Duration(tenth))))
		killedAt[c.members[seeds].name] = time.Now()
		err = errors.Join(err, c.replace(seeds))
		if err != nil {
			return err
		}
	}
	witness, witnessErr := endWitnesses()
	survivor, survivorErr := endSurvivors()
	err = c.setLoad(c.members[seeds:], 0)
	b.wait(6) // longer than a vote may take
	err = errors.Join(err, witnessErr, survivorErr, c.order(c.members, order{}))
	b.say("  %d are killed and replaced every 10 s, %d times, at %g transactions a second", tenth, b.rounds, b.rate)
	c.sayOutcomes()
	unexcused := slices.DeleteFunc(c.failures, func(f failure) bool {
		at, killed := killedAt[f.Partner]
		return killed && at.Before(f.At)
	})
	for _, f := range unexcused[:min(len(unexcused), 5)] {
		b.say("    %s %s", f.At.Format(time.TimeOnly), f.Why)
	}
	b.figure("  failures of transactions whose own members stayed up", float64(len(unexcused)))
	b.say("  a witness: %v", witness)
	b.say("  a member: %v", survivor)
	return err
}

// replace takes a member's last report, kills it, and starts a stateless one.
func (c *cluster) replace(i int) error {
	doomed := c.members[i : i+1]
	err := c.order(doomed, order{})
	kill(doomed)
	c.members = slices.Delete(c.members, i, i+1)
	return errors.Join(err, c.add(false))
}
