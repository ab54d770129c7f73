package ambient

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
)

// profile describes a node's service, so that another node can tell whether it
// is a replica of it. It holds only hashes, since tickets are not encrypted.
// A profile is never changed once it has been made.
type profile struct {
	program string
	entries []entry

	// partial is true if the node has more resources than a ticket has room for.
	// The entries are then a sample, which replicas pick alike.
	partial bool
}

// entry describes one resource. The three hashes after the name are those of an
// Identity. They are empty if it is no database, or its server has not said.
type entry struct {
	name, data, server, login string

	// session names the database session in which the node holds work of the
	// transaction. It is empty if the node holds none in this resource.
	session string

	// stale is true if the server was not asked lately, and so may have restarted.
	stale bool
}

// digest returns a short hash of a text. Two shards have to differ in one of 40
// bits, and a node's own resources in one of 32.
func digest(text string, bytes int) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:bytes])
}

func nameDigest(name string) string { return digest(name, 4) }

func (p *profile) find(name string) (entry, bool) {
	i := slices.IndexFunc(p.entries, func(e entry) bool { return e.name == name })
	if i < 0 {
		return entry{}, false
	}
	return p.entries[i], true
}

// with returns the profile with an entry added, or put in place of its namesake.
func (p *profile) with(added entry) *profile {
	others := slices.DeleteFunc(slices.Clone(p.entries), func(e entry) bool { return e.name == added.name })
	return &profile{program: p.program, entries: append(others, added), partial: p.partial}
}

// withSessionsOf returns the profile with every session that another account of
// the same node has. Calls that run at once each know only their own.
func (p *profile) withSessionsOf(other *profile) *profile {
	for _, theirs := range other.entries {
		mine, _ := p.find(theirs.name)
		if theirs.session != "" && mine.session == "" {
			p = p.with(theirs)
		}
	}
	return p
}

// withoutSessions returns the profile as it stands before any work is done.
func (p *profile) withoutSessions() *profile {
	entries := slices.Clone(p.entries)
	for i := range entries {
		entries[i].session = ""
	}
	return &profile{program: p.program, entries: entries, partial: p.partial}
}

// flag is written after a name in a profile's text: after the program if the
// profile is partial, and after a resource if its entry is stale.
const flag = "+"

func flagged(text string, set bool) string {
	if set {
		return text + flag
	}
	return text
}

// String returns the program and then the entries, parted by spaces. An entry's
// fields are parted by commas.
func (p *profile) String() string {
	words := []string{flagged(p.program, p.partial)}
	for _, e := range p.entries {
		fields := []string{flagged(e.name, e.stale), e.data, e.server, e.login, e.session}
		words = append(words, strings.Join(fields, ","))
	}
	return strings.Join(words, " ")
}

// parseProfile reads what String returns. It skips fields that a later release adds.
func parseProfile(text string) *profile {
	const fieldCount = 5
	words := strings.Split(text, " ")
	p := new(profile)
	p.program, p.partial = strings.CutSuffix(words[0], flag)
	for _, word := range words[1:] {
		fields := strings.Split(word, ",")
		if len(fields) < fieldCount {
			continue
		}
		e := entry{data: fields[1], server: fields[2], login: fields[3], session: fields[4]}
		e.name, e.stale = strings.CutSuffix(fields[0], flag)
		p.entries = append(p.entries, e)
	}
	return p
}

// likeness is how two profiles compare.
type likeness struct {
	// related is true if the nodes run one program, have a resource's name in
	// common, and no such name leads to other data. Unless it is, they are not
	// replicas, and the other fields mean nothing.
	related bool

	otherNames  bool // Each has a resource that the other lacks.
	otherLogin  bool // They log in to a database in different ways.
	otherServer bool // They were told of different servers for a database.
}

// alike reports whether nothing at all tells the two nodes apart.
func (l likeness) alike() bool { return l == likeness{related: true} }

func compare(a, b *profile) likeness {
	var l likeness
	if a.program != b.program {
		return l
	}
	common := 0
	for _, x := range a.entries {
		y, shared := b.find(x.name)
		if !shared {
			continue
		}
		common++
		if x.data == "" || y.data == "" {
			continue
		}
		if x.data != y.data {
			return likeness{}
		}
		l.otherServer = l.otherServer || x.server != y.server
		l.otherLogin = l.otherLogin || x.login != y.login
	}
	l.related = common > 0

	// A deploy may add a resource or take one away, so one list may be the longer.
	// Samples of two long lists also differ while a tenant is being added.
	needed := min(len(a.entries), len(b.entries))
	if a.partial || b.partial {
		needed -= needed / 4
	}
	l.otherNames = common < needed
	return l
}
