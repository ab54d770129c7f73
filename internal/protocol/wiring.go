package protocol

import (
	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/pace"
	"github.com/nbac/nbac/internal/protocol/query"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// newNode makes a node's parts, and gives each the others that it needs. Each
// is made after all that it is given, so no two can call each other.
func newNode(config Config) *Node {
	n := &Node{cfg: &config, clock: new(clock), counts: new(Counters)}
	n.wireState()
	n.wireSideConcerns()
	n.wireRoles()
	n.wireOverseers()
	for _, r := range config.Resources {
		n.sweepers.add(n.catalog.install(r))
	}
	return n
}

// wireState makes what the node knows, and its ways to the disk and the network.
func (n *Node) wireState() {
	cfg := n.cfg
	clock := n.clock
	members := roster.New(roster.Config{Self: cfg.Self, Seats: 2*cfg.Faults + 1, Grace: 4 * cfg.Retry, Memory: 120 * cfg.Retry})
	n.roster = &members
	n.archive = new(archive.Archive)
	n.txs = newTable()
	n.ids = &ids{skip: cfg.SkipIDs}
	n.alarms = &alarms{raised: sinkOf(&n.work.Alarms)}
	n.log = &logWriter{cfg: cfg, clock: clock, records: sinkOf(&n.work.Records), flushAt: never}
	n.gate = &gate{self: cfg.Self.Log, log: n.log, roster: n.roster, messages: sinkOf(&n.work.Messages)}
	n.catalog = &catalog{
		cfg: cfg, clock: clock, txs: n.txs, roster: n.roster, calls: sinkOf(&n.work.Calls),
		byName: make(map[string]*resource),
	}
}

// wireSideConcerns makes the parts that take no transaction any further.
func (n *Node) wireSideConcerns() {
	cfg := n.cfg
	clock := n.clock
	// Numbers start at random, so that an answer to an earlier boot fits no request.
	firstNumber := cfg.Self.Boot >> 1

	n.expiry = &expiry{cfg: cfg, clock: clock, archive: n.archive}
	n.slowWatch = &slowWatch{cfg: cfg, clock: clock, txs: n.txs, watched: sinkOf(&n.work.Watch)}
	n.reporter = &reporter{cfg: cfg, clock: clock, gate: n.gate, doneAt: never}
	n.floors = &floors{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, roster: n.roster, archive: n.archive,
		at: never, members: make(map[uint64]*floorProgress),
	}
	n.reserver = &reserver{
		cfg: cfg, clock: clock, gate: n.gate, alarms: n.alarms, roster: n.roster, archive: n.archive, ids: n.ids, floors: n.floors,
		reviewAt: never, resendAt: never,
	}
	n.reservations = &reservations{cfg: cfg, log: n.log, gate: n.gate, archive: n.archive, byBoot: make(map[uint64][]heldReservation)}
	n.evictions = &evictions{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, txs: n.txs, roster: n.roster, archive: n.archive, catalog: n.catalog,
		names: make(map[uint64]string),
	}
	n.rosterSync = &rosterSync{cfg: cfg, clock: clock, log: n.log, gate: n.gate, roster: n.roster, evictions: n.evictions, at: never}
	n.inquiries = &inquiries{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, alarms: n.alarms, txs: n.txs, roster: n.roster, archive: n.archive,
		ids: n.ids, evictions: n.evictions, reservations: n.reservations,
		at: never, open: query.New[inquiry](firstNumber),
	}
	n.sweepers = &sweepers{parts: sweeperParts{
		cfg: cfg, clock: clock, gate: n.gate, alarms: n.alarms, txs: n.txs, roster: n.roster, archive: n.archive,
		inquiries: n.inquiries, counts: n.counts, calls: sinkOf(&n.work.Calls),
	}}
	n.handoff = &handoff{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, txs: n.txs, roster: n.roster, archive: n.archive, evictions: n.evictions,
		firstChunk: firstNumber,
	}
	n.drainer = &drainer{
		cfg: cfg, clock: clock, txs: n.txs, roster: n.roster, ids: n.ids,
		evictions: n.evictions, floors: n.floors, reporter: n.reporter, handoff: n.handoff, reserver: n.reserver, reservations: n.reservations,
	}
}

// wireRoles makes the roles that a node has in a transaction, the driver of them
// all, and what restores them from the log.
func (n *Node) wireRoles() {
	cfg := n.cfg
	clock := n.clock
	planner := &planner{cfg: cfg, alarms: n.alarms, roster: n.roster, catalog: n.catalog, reserver: n.reserver, watch: sinkOf(&n.work.Watch)}
	n.submitter = &submitter{
		clock: clock, gate: n.gate, txs: n.txs, roster: n.roster, ids: n.ids, planner: planner, reserver: n.reserver,
		notices: sinkOf(&n.work.Notices), spares: spareTimer{least: cfg.Patience / 2, most: cfg.Retry},
	}
	participant := &participant{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, catalog: n.catalog, reporter: n.reporter, calls: sinkOf(&n.work.Calls),
	}
	decider := &decider{cfg: cfg, clock: clock, log: n.log, gate: n.gate, alarms: n.alarms, roster: n.roster, counts: n.counts}
	n.retrier = &retrier{
		cfg: cfg, clock: clock, gate: n.gate, alarms: n.alarms, txs: n.txs, roster: n.roster, catalog: n.catalog,
		evictions: n.evictions, inquiries: n.inquiries, floors: n.floors, decider: decider,
		undecided: pace.Queue[*tx]{Period: cfg.Retry}, decided: pace.Queue[*tx]{Period: cfg.Retry},
	}
	learner := &learner{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, alarms: n.alarms, txs: n.txs, archive: n.archive,
		reporter: n.reporter, retrier: n.retrier, counts: n.counts,
	}
	forgetter := &forgetter{
		cfg: cfg, clock: clock, log: n.log, gate: n.gate, alarms: n.alarms, txs: n.txs, roster: n.roster, archive: n.archive,
		floors: n.floors, evictions: n.evictions, handoff: n.handoff,
		submitter: n.submitter, learner: learner, retrier: n.retrier, counts: n.counts,
	}
	n.driver = &driver{
		cfg: cfg, clock: clock, alarms: n.alarms, txs: n.txs, roster: n.roster, archive: n.archive, catalog: n.catalog,
		views: &views{cfg: cfg, gate: n.gate, roster: n.roster, evictions: n.evictions}, slowWatch: n.slowWatch, reservations: n.reservations,
		submitter: n.submitter, participant: participant, decider: decider, learner: learner, retrier: n.retrier, forgetter: forgetter,
	}
	n.recovery = &recovery{
		cfg: cfg, clock: clock, log: n.log, txs: n.txs, roster: n.roster, archive: n.archive, catalog: n.catalog,
		evictions: n.evictions, floors: n.floors, reservations: n.reservations,
		participant: participant, decider: decider, learner: learner, forgetter: forgetter, driver: n.driver,
	}
}

// wireOverseers makes the parts that have the driver look at transactions again.
func (n *Node) wireOverseers() {
	n.peers = &peers{
		cfg: n.cfg, clock: n.clock, log: n.log, alarms: n.alarms, txs: n.txs, roster: n.roster,
		evictions: n.evictions, floors: n.floors, inquiries: n.inquiries, rosterSync: n.rosterSync, sweepers: n.sweepers,
		reserver: n.reserver, driver: n.driver, counts: n.counts, changes: sinkOf(&n.work.Roster), watch: sinkOf(&n.work.Watch),
	}
	n.forcer = &forcer{
		cfg: n.cfg, log: n.log, gate: n.gate, txs: n.txs, roster: n.roster,
		evictions: n.evictions, floors: n.floors, sweepers: n.sweepers, driver: n.driver,
	}
}
