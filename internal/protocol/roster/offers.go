package roster

import (
	"hash/fnv"
	"math/bits"
)

// Offers is a Bloom filter of a member's resources. It never denies one that is
// there, and claims one that is not less than once in a million tries. Its bytes
// are part of the wire format.
//
// Up to 64 entries it is small enough for gossip. Past that it is long, and
// gossip and older members get only its Short form, which is Crowded.
type Offers string

const (
	offerHashes    = 16
	bytesPerOffer  = 4
	minOffersBytes = 24

	shortOffersBytes = 256
	// A long filter has more bytes for each entry, since it is asked about more names.
	bytesPerLongOffer = 8
	// MaxOffersBytes has room for 16,384 entries.
	MaxOffersBytes = 128 << 10

	// crowdedBits is more than 64 entries set in a short filter: those set 806 on
	// average, with a standard deviation of 11.
	crowdedBits = 880
)

// Offer is one entry of the filter.
type Offer struct{ hash uint64 }

// Serves stands for having a resource.
func Serves(resource string) Offer { return offer("s" + resource) }

// Adopts stands for being able to finish other members' branches of it.
func Adopts(resource string) Offer { return offer("a" + resource) }

// Retires stands for removing a resource, which it serves until then.
func Retires(resource string) Offer { return offer("r" + resource) }

func offer(text string) Offer {
	h := fnv.New64a()
	_, _ = h.Write([]byte(text)) // it cannot fail
	return Offer{h.Sum64()}
}

// bit mixes well enough that the bits of one offer are independent.
func (o Offer) bit(i, size int) (index int, mask byte) {
	x := o.hash + uint64(i)*0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return int(x >> 35 % uint64(size)), 1 << (x >> 32 & 7)
}

// Offering returns the filter of some offers.
func Offering(list ...Offer) Offers {
	if len(list) == 0 {
		return ""
	}
	size := max(len(list)*bytesPerOffer, minOffersBytes)
	if size > shortOffersBytes {
		blocks := (len(list)*bytesPerLongOffer + shortOffersBytes - 1) / shortOffersBytes
		size = min(blocks*shortOffersBytes, MaxOffersBytes)
	}
	b := make([]byte, size)
	for _, o := range list {
		for i := range offerHashes {
			index, mask := o.bit(i, len(b))
			b[index] |= mask
		}
	}
	return Offers(b)
}

// Has reports whether o seems to be in the filter.
func (s Offers) Has(o Offer) bool {
	for i := 0; i < offerHashes && s != ""; i++ {
		index, mask := o.bit(i, len(s))
		if s[index]&mask == 0 {
			return false
		}
	}
	return s != ""
}

// Short returns the filter of the same entries that fits in gossip. A long
// filter's size is a multiple of that one's, so folding it moves each bit to
// where Has will look for it.
func (s Offers) Short() Offers {
	if len(s) <= shortOffersBytes {
		return s
	}
	folded := make([]byte, shortOffersBytes)
	for i := range len(s) {
		folded[i%shortOffersBytes] |= s[i]
	}
	return Offers(folded)
}

// Crowded reports whether s holds too many entries for its claims to be believed.
func (s Offers) Crowded() bool {
	if len(s) != shortOffersBytes {
		return false
	}
	set := 0
	for i := range len(s) {
		set += bits.OnesCount8(s[i])
	}
	return set > crowdedBits
}

// MayHave reports whether s claims a resource, but is too crowded to be believed.
func (s Offers) MayHave(resource string) bool { return s.Has(Serves(resource)) && s.Crowded() }

// Welcomes reports whether the member surely has a resource, and takes new work in it.
func (s Offers) Welcomes(resource string) bool {
	return s.Has(Serves(resource)) && !s.Has(Retires(resource)) && !s.Crowded()
}
