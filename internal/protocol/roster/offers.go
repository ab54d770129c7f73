package roster

import "hash/fnv"

// Offers is a Bloom filter of a member's resources, small enough for gossip.
// It never denies one that is there. Up to 64 entries, it claims one that is
// not about once in a million tries. Its bytes are part of the wire format.
type Offers string

const (
	offerHashes    = 16
	bytesPerOffer  = 4
	minOffersBytes = 24
	maxOffersBytes = 256
)

// Offer is one entry of the filter.
type Offer struct{ hash uint64 }

// Serves stands for having a resource.
func Serves(resource string) Offer { return offer("s" + resource) }

// Adopts stands for being able to finish other members' branches of it.
func Adopts(resource string) Offer { return offer("a" + resource) }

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
	b := make([]byte, min(max(len(list)*bytesPerOffer, minOffersBytes), maxOffersBytes))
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
		if index, mask := o.bit(i, len(s)); s[index]&mask == 0 {
			return false
		}
	}
	return s != ""
}
