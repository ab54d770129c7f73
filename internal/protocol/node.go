package protocol

import (
	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Node is the state of one boot of one node. Each of its methods takes an event
// from the host, and passes it to the part that it concerns.
type Node struct {
	cfg    *Config
	clock  *clock
	counts *Counters
	// work gathers what the parts leave to the host, until Collect.
	work Work

	roster  *roster.Roster
	archive *archive.Archive
	txs     *table
	ids     *ids
	alarms  *alarms
	log     *logWriter
	gate    *gate
	catalog *catalog

	expiry       *expiry
	slowWatch    *slowWatch
	reporter     *reporter
	floors       *floors
	evictions    *evictions
	rosterSync   *rosterSync
	inquiries    *inquiries
	sweepers     *sweepers
	handoff      *handoff
	drainer      *drainer
	reserver     *reserver
	reservations *reservations

	submitter *submitter
	retrier   *retrier
	driver    *driver
	recovery  *recovery
	peers     *peers
	forcer    *forcer
}

// Start starts a boot from the records in its log, which must all be on disk.
func Start(cfg Config, log []Record) (*Node, error) {
	n := newNode(cfg)
	if err := n.recovery.restore(log); err != nil {
		return nil, err
	}
	return n, n.alarms.err()
}

// Receive takes a message from a member.
func (n *Node) Receive(from Member, m *Message) {
	if n.alarms.err() != nil || n.drainer.done() || n.evictions.has(from.Log) {
		return
	}
	switch m.Kind {
	case Applied, Done:
		n.driver.onReport(from, m)
	case Floor:
		n.driver.onFloor(from, m)
	case Behind:
		n.floors.rewind(from, m.Until)
	case Query, Seek:
		n.inquiries.onQuestion(from, m)
	case Answer, Found:
		n.inquiries.onAnswer(from, m)
	case Evictions:
		record := n.peers.evict(m.Evicted)
		n.gate.post(from.Log, &Message{Kind: EvictionsAck, Rare: &Rare{Count: m.Count}}, record)
	case EvictionsAck:
		inForce := n.evictions.onAck(from, m.Count)
		if inForce {
			n.driver.progressAll()
		}
	case Adopt:
		s := n.sweepers.find(m.Name)
		if s != nil {
			s.onAdopt(from, m)
		}
	case Handoff:
		n.handoff.onHandoff(from, m)
	case HandoffAck:
		n.handoff.onAck(from, m.Chunk)
	case RosterQuery:
		n.rosterSync.onQuery(from)
	case RosterAnswer:
		n.peers.onRosterAnswer(from, m)
	case Reserve:
		n.reservations.onReserve(from, m)
	case Reserved:
		n.reserver.onReserved(from, m)
	case Unclaimed:
		n.driver.onUnclaimed(m.Tx)
	default:
		n.driver.route(from, m)
	}
}

// Collect hands over the work that events have left since the last call. It
// reuses the memory of w, which the host must have finished with.
func (n *Node) Collect(w *Work) {
	for n.gate.hasLocal() || n.inquiries.anyEnded() {
		n.gate.deliverLocal(func(m Message) { n.Receive(n.cfg.Self, &m) })
		for _, in := range n.inquiries.takeEnded() {
			n.onInquiryEnded(&in)
		}
	}
	n.reporter.endStep()
	n.txs.endStep()
	n.work.Flush = n.log.takeFlush()
	n.work.Wake = n.nextWake()
	n.work.Halt = n.alarms.err()
	next := w.emptied()
	*w = n.work
	n.work = next
}

// onInquiryEnded gives an inquiry's result to whoever wanted it.
func (n *Node) onInquiryEnded(in *inquiry) {
	switch in.purpose {
	case forRecord:
		n.driver.onAnswer(&in.Report)
	case forSweep:
		s := n.sweepers.find(in.name)
		if s != nil { // The resource may have been removed since.
			s.onAnswer(in.key, in.Verdict.Outcome)
		}
	case forEviction:
		n.work.Searches = append(n.work.Searches, Search{in.Request, in.lost, in.Unreachable})
	default:
		n.work.Reports = append(n.work.Reports, in.Report)
	}
}

// Synced reports that the records up to a number are on disk.
func (n *Node) Synced(number uint64) {
	n.log.onSynced(number)
	n.gate.release()
}

// Checkpoint gives records that can replace the whole log, in one atomic
// write. Call it only after carrying out all Work. Tombstones and the
// deletion of what they stand for thus reach the disk together (rule 6).
// A record is valid only during its call.
func (n *Node) Checkpoint(emit func(*Record)) { n.recovery.checkpoint(emit) }

// Begun reports how many IDs the host has given out, counting from 1. Until a
// Submit of one succeeds, or it is withdrawn, it is an exception to this boot's floor.
func (n *Node) Begun(count uint64) { n.ids.noteBegun(count) }

// Begin gives out the next ID, for a host that does not count them itself.
func (n *Node) Begin() ID { return ID{Boot: n.cfg.Self.Boot, Seq: n.ids.next()} }

// Submit fixes the descriptor and sends each participant its payloads. From
// here on the origin is one member among others (rule 1). After a Refusal
// nothing has happened, and the caller may try again or Withdraw.
func (n *Node) Submit(p Proposal) *Refusal { return n.driver.submit(&p) }

// Withdraw ends a transaction that was never submitted, which only this boot
// could have done. Those of the given branches that can be reached are told,
// since work may have been done for them under the ID. The verdict is an
// abort, unless the transaction has no branch at all. The trace, which may be
// nil, goes to this node's own resources.
func (n *Node) Withdraw(id ID, branches []Branch, why Verdict, trace []byte) {
	n.driver.withdraw(id, branches, why, trace)
}

// EndedInOnePhase takes the place of Submit for a transaction that the host has
// had one database commit by itself. The witnesses hear the outcome with the next
// floor. If it is Unknown, because the database's answer was lost, the ID gets a
// tombstone and no outcome.
func (n *Node) EndedInOnePhase(id ID, v Verdict) {
	n.ids.noteSent(id)
	n.driver.endInOnePhase(id, v)
}

// Await says that the caller of a Patient proposal waits for it to be applied after all.
func (n *Node) Await(id ID) { n.submitter.await(id) }

// Returned reports the end of a call. Only OpPrepare and OpRecover can fail.
func (n *Node) Returned(c *Call, err error) {
	if c.Op == OpRecover {
		news := n.catalog.onRecovered(c.Resource, err)
		if news {
			n.driver.progressAll()
		}
		return
	}
	if c.orphan {
		n.sweepers.find(c.Resource).onReturned(c.Key)
	}
	n.driver.onReturned(c, err)
}

// Listed reports the keys that an OpList has found.
func (n *Node) Listed(resource string, keys []string) { n.sweepers.find(resource).onListed(keys) }

// Sweep has every resource that keeps prepared state listed as soon as it can be.
func (n *Node) Sweep() { n.sweepers.listAll() }

// Offers returns what other members are to be told of this one's resources.
func (n *Node) Offers() Offers { return n.catalog.offers() }

// AddResource adds a resource under a name that no other has, and recovers it
// as a start would.
func (n *Node) AddResource(config Resource) {
	n.sweepers.add(n.catalog.add(config))
	if config.Adoptable {
		// Some transactions may have been waiting for an adopter, which this node now is.
		n.peers.reconsider(Peer{Offers: roster.Offering(roster.Adopts(config.Name))})
	}
}

// RetireResource begins the removal of a resource that is serving. The held
// transactions have done work in it that is not yet prepared.
func (n *Node) RetireResource(name string, held []ID) { n.catalog.retire(name, held) }

// RemoveResource removes a retiring resource, or reports false if it is still
// needed. The host must not report on its OpRecover or OpList afterwards.
func (n *Node) RemoveResource(name string) bool {
	removed := n.catalog.remove(name)
	if removed {
		n.sweepers.remove(name)
	}
	return removed
}

// SetPeer reports what the network now says of a member.
func (n *Node) SetPeer(p Peer) {
	if !n.drainer.done() {
		n.peers.set(p)
	}
}

// Remember reports how far a member's log has synced (rule 7).
func (n *Node) Remember(m Member, synced uint64) { n.peers.remember(m, synced) }

// Heartbeat reports that a member's heartbeat counter has risen.
func (n *Node) Heartbeat(m Member) { n.roster.Beat(m.Log) }

// Query asks the cluster about a transaction, and returns the Request of the Report to come.
func (n *Node) Query(id ID, why Purpose) uint64 {
	return n.inquiries.ask(inquiry{purpose: why, Report: Report{Tx: id}})
}

// Seek asks the cluster for the logs of a name that are not thought to be up,
// and returns the Request of the Search to come.
func (n *Node) Seek(name string) uint64 {
	return n.inquiries.ask(inquiry{purpose: forEviction, name: txn.Clip(name, MaxName)})
}

// Cancel drops a Query or a Seek that nobody waits for any more.
func (n *Node) Cancel(request uint64) { n.inquiries.cancel(request) }

// Evict records evictions and releases, and spreads them to every member. It
// returns the number of the record that makes them durable here.
func (n *Node) Evict(list ...Eviction) uint64 { return n.peers.evict(list) }

// Force decides a transaction by an operator's word, on the evidence of a Query
// ForEvidence. It is the one act that can split an outcome. It returns the
// number of the record that makes the act durable.
func (n *Node) Force(r *Report, outcome Outcome, reason string) (uint64, error) {
	return n.forcer.force(r, outcome, reason)
}

// Drain takes a node towards leaving, and is to be called until it returns "".
// Until then it says what is wanting. After that the node takes no input, so
// that its word of having applied every outcome stays true.
func (n *Node) Drain() (wanting string) { return n.drainer.drain() }

// Status returns the means to ask about the node.
func (n *Node) Status() Status { return Status{n} }
