package quiescent

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

var (
	errUniformIntegrity = errors.New("a notice was delivered twice, or never broadcast")
	errUniformAgreement = errors.New("a correct process missed a notice that was delivered, or that a correct one broadcast")
	errUniformQuiet     = errors.New("the traffic did not stop")
)

// uniformFlaw is a way to misuse a Uniform.
type uniformFlaw struct{ deliverEarly, neverPassOn, ignoreHeartbeats, deliverAgain bool }

type uniformProcess struct {
	Uniform[int]
	gate            Gate
	delivered, own  []int
	crashed, faulty bool
}

// runUniform broadcasts over lossy links among 2t+1 processes, of which t crash.
func runUniform(seed uint64, flaw uniformFlaw) error {
	rng := rand.New(rand.NewPCG(seed, 0))
	t := 1 + rng.IntN(2)
	ps, ids := make([]uniformProcess, 2*t+1), rng.Perm(2*t+1)
	var all []uint64
	for i, id := range ids {
		ps[id].faulty, all = i < t, append(all, uint64(i))
	}
	const storm, rounds = 6, 120
	var broadcast []int
	lastSend := 0
	for round := range rounds {
		for _, i := range rng.Perm(len(ps)) {
			p := &ps[i]
			p.crashed = p.crashed || p.faulty && (round == storm || rng.IntN(4) == 0)
			if p.crashed {
				continue
			}
			if round < storm && rng.IntN(3) == 0 {
				broadcast, p.own = append(broadcast, len(broadcast)), append(p.own, len(broadcast))
				p.Hold(len(broadcast) - 1)
			}
			for j := range ps {
				if !ps[j].crashed || flaw.ignoreHeartbeats {
					p.gate.Beat(uint64(j))
				}
			}
			for _, j := range p.Due(&p.gate, all) {
				lastSend = round
				if ps[j].crashed || int(j) != i && rng.IntN(2) == 0 {
					continue
				}
				table := p.Table()
				for _, n := range table {
					if !flaw.neverPassOn || slices.Contains(p.own, n) {
						ps[j].Hold(n)
					}
				}
				if rng.IntN(4) > 0 {
					p.Ack(j, len(table))
				}
			}
			if flaw.deliverAgain {
				p.Uniform.delivered = 0
			}
			if flaw.deliverEarly {
				p.delivered = append(p.delivered, p.Deliver(0)...)
			}
			p.delivered = append(p.delivered, p.Deliver(t)...)
		}
	}
	if lastSend == rounds-1 {
		return errUniformQuiet
	}
	return checkUniform(ps, broadcast)
}

func checkUniform(ps []uniformProcess, broadcast []int) error {
	var owed []int
	for _, p := range ps {
		for i, n := range p.delivered {
			if slices.Index(p.delivered, n) != i || !slices.Contains(broadcast, n) || !p.Delivered(n) {
				return errUniformIntegrity
			}
		}
		owed = append(owed, p.delivered...)
		if !p.faulty {
			owed = append(owed, p.own...)
		}
	}
	for _, p := range ps {
		if !p.faulty && slices.ContainsFunc(owed, func(n int) bool { return !slices.Contains(p.delivered, n) }) {
			return errUniformAgreement
		}
	}
	return nil
}

func TestUniform(t *testing.T) {
	for flaw, want := range map[uniformFlaw]error{
		{}:                       nil,
		{deliverEarly: true}:     errUniformAgreement,
		{neverPassOn: true}:      errUniformAgreement,
		{ignoreHeartbeats: true}: errUniformQuiet,
		{deliverAgain: true}:     errUniformIntegrity,
	} {
		var err error
		var seed uint64
		for ; seed < 1000 && err == nil; seed++ {
			err = runUniform(seed, flaw)
		}
		if !errors.Is(err, want) {
			t.Errorf("with the flaw %+v, after %d seeds: got %v, want %v", flaw, seed, err, want)
		}
	}
}
