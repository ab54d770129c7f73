package extract

import "github.com/nbac/nbac/psi"

// Tuple is the (I₀, I₁, S₀, S₁) of line 29: two initial configurations that
// differ at one process, and schedules that decide 0 from one and 1 from the other.
// As a proposal, a nil Tuple is the paper's 0.
type Tuple[D comparable] struct {
	index     int // I₀ is Iⁱ, and I₁ is Iⁱ⁺¹
	schedules [2][]step[D]
}

// Output is Ψ's. The mode FS means red: it is never green.
type Output struct {
	Mode   psi.Mode
	Leader int     // in the mode (Ω, Σ)
	Quorum psi.Set // likewise
}

// Psi extracts Ψ from a quittable consensus algorithm, at one process. Lines are
// those of Figures 6 and 7 of Guerraoui, Hadzilacos, Kuznetsov and Toueg.
//
// Receive and Sample are thread 1. In thread 2 the caller runs one real instance
// of the algorithm, from Proposal to Decided. Output is thread 3.
type Psi[D comparable] struct {
	*Omega[D]
	mode     psi.Mode
	prefixes []*config[D] // S(I_b), for both b and every prefix S of S_b
	barrier  *sample[D]   // u_p
	quorum   psi.Set      // Σ-output_p
}

// NewPsi returns process self of the simulator's group: lines 1 to 7.
func NewPsi[D comparable](self int, s *Simulator[D]) *Psi[D] {
	return &Psi[D]{Omega: NewOmega(self, s), quorum: 1<<s.n - 1}
}

// Proposal is one turn of the loop at lines 20 to 22. Once that ends, ok is true,
// and the caller proposes t (lines 25 to 29).
func (p *Psi[D]) Proposal() (t *Tuple[D], ok bool) {
	var schedules [][]step[D]
	var decisions []tags
	var all tags
	for _, initial := range p.forest.initial {
		schedule, x := p.forest.decide(initial, nil, p.self)
		if x == 0 {
			return nil, false
		}
		schedules = append(schedules, schedule)
		decisions = append(decisions, x)
		all = all | x
	}
	if all&quit != 0 { // lines 25 and 26: some run could quit, so a process has crashed
		return nil, true
	}
	for i := range p.forest.n {
		if decisions[i] == zero && decisions[i+1] == one { // lines 28 and 29
			return &Tuple[D]{i, [2][]step[D]{schedules[i], schedules[i+1]}}, true
		}
	}
	return nil, false // the algorithm breaks validity
}

// Decided takes the decision of the real instance: lines 31 to 36. Only the first counts.
func (p *Psi[D]) Decided(t *Tuple[D], isQuit bool) {
	switch {
	case p.mode != psi.Bottom:
	case isQuit || t == nil: // lines 32 and 33
		p.mode = psi.FS
	default: // lines 35 and 36
		p.mode = psi.OmegaSigma
		p.barrier = p.last
		for b, schedule := range t.schedules {
			c := p.forest.initial[t.index+b]
			p.prefixes = append(p.prefixes, c)
			for _, e := range schedule {
				c = p.forest.apply(c, e)
				p.prefixes = append(p.prefixes, c)
			}
		}
	}
}

// Output returns Ψ's output. In the mode (Ω, Σ) it is one turn of lines 37 to 40.
func (p *Psi[D]) Output() Output {
	if p.mode != psi.OmegaSigma {
		return Output{Mode: p.mode}
	}
	leader, _ := p.Leader() // lines 42 to 44
	p.quorum = p.extractQuorum()
	return Output{p.mode, leader, p.quorum}
}

// extractQuorum is lines 45 to 53. Line 49 takes the participants of every
// schedule in which p decides; this takes those of one for each prefix, which is
// all that Lemma 28 uses. Two quorums that were disjoint would decide alike from
// each prefix and from the next, and so from both ends, where 0 and 1 are decided.
func (p *Psi[D]) extractQuorum() (quorum psi.Set) {
	for _, c := range p.prefixes {
		schedule, x := p.forest.decide(c, p.barrier, p.self) // lines 46 and 47
		if x == 0 {
			return p.quorum // line 53
		}
		for _, e := range schedule { // line 49
			quorum = quorum.With(e.p)
		}
	}
	p.barrier = p.last // line 50: in the end, no crashed process has a later sample
	return quorum
}
