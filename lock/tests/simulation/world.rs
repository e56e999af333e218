//! One schedule: a storm of use and faults, then a calm in which every claim must be served and cleared away.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use zklock_lock::Token;
use zklock_lock::engine::Kind;

use crate::backups::OldData;
use crate::dice::{Dice, MS, Micros, SECOND};
use crate::driver::Connection;
use crate::faults::{FAULTS, fault};
use crate::ledger::{Breach, Cause, Ledger};
use crate::operator::Lock;
use crate::quorum::{Quorum, TICK};
use crate::sidecar::Sidecar;
use crate::tally::{Tally, Traffic};

/// The longest that the calm may go without progress: a dead holder's session, settling, a delay, and reconnecting.
const PATIENCE: Micros = 45 * SECOND;
/// Many times what any sound schedule takes.
const MOST_STEPS: usize = 500_000;

/// What the guarantees rest on.
#[derive(Clone, Copy)]
pub struct Assumptions {
    pub ping_lateness: Micros,
    pub drift_ppm: u64,
    /// After a loss of data, locks stay closed for their timeout.
    pub settles: bool,
    /// A directory's stat shows every child that has come or gone.
    pub counts_children: bool,
    /// When old data returns, sidecars know from the operator how far tokens had come.
    pub gives_floor: bool,
    /// A transaction fails if a version that it checks has changed.
    pub checks_versions: bool,
}

impl Assumptions {
    /// At their very edge. The second that is allowed for a late ping is measured on a clock that may be 1% fast.
    pub const KEPT: Assumptions = Assumptions {
        ping_lateness: 970 * MS,
        drift_ppm: 10_000,
        settles: true,
        counts_children: true,
        gives_floor: true,
        checks_versions: true,
    };
}

/// What differs from one schedule to the next, so that each dwells on a few things.
pub struct Climate {
    pub latency: Micros,
    pub ping_lateness: Micros,
    /// ZooKeeper rounds deadlines up to its tick, but no slack is guaranteed.
    pub expiry_grain: Micros,
    pub faultless: bool,
    pub faults: Vec<usize>,
    pub keyed_percent: u64,
    pub takeover_percent: u64,
    pub admin_pause: Micros,
    /// A create inside a transaction is answered with no stat, as before ZooKeeper 3.7.2 and 3.8.2, and a watch
    /// reports no zxid.
    pub old_servers: bool,
    /// How many claims a sidecar has at most.
    pub most_claims: usize,
    /// How many marks of other keys each lock is made with. Sidecars cache the marks only if there are many.
    pub other_marks: u64,
    /// How many changes a persistent watch misses. Newer servers tell nobody of a node that they may not read.
    pub unreported_percent: u64,
}

/// One direction of a stream: when its last message arrives.
#[derive(Default)]
pub struct Pipe(pub Micros);

impl Pipe {
    /// When a message that could arrive at `at` does, since none overtakes another.
    pub fn pass(&mut self, at: Micros) -> Micros {
        self.0 = self.0.max(at);
        self.0
    }
}

type Step = Box<dyn FnOnce(&mut World)>;

pub struct World {
    pub now: Micros,
    pub dice: Dice,
    pub assumptions: Assumptions,
    pub climate: Climate,
    pub quorum: Quorum,
    pub connections: Vec<Connection>,
    pub sidecars: Vec<Sidecar>,
    pub locks: Vec<Lock>,
    pub ledger: Ledger,
    pub tally: Tally,
    pub tracing: bool,
    pub calm: bool,
    pub healed_at: Micros,
    pub lost_data: bool,
    pub old_data: Option<OldData>,
    /// How far the operator knows tokens to have come.
    pub floor: Option<Token>,
    pub old_leases_until: Micros,
    /// Until then no server gives a node's true stat.
    pub impossible_stats_until: Micros,
    pub traffic: Traffic,
    started_ms: i64,
    finished: bool,
    agenda: BinaryHeap<Reverse<(Micros, usize)>>,
    steps: Vec<Option<Step>>,
}

impl World {
    pub fn new(seed: u64, assumptions: Assumptions, tracing: bool) -> World {
        let mut dice = Dice(Dice(seed).roll());
        let old_servers = dice.percent(25);
        let mut climate = Climate {
            latency: dice.pick(&[200, 3 * MS, 40 * MS]),
            ping_lateness: dice.pick(&[10 * MS, assumptions.ping_lateness]),
            expiry_grain: dice.pick(&[1, 1, TICK]),
            faultless: dice.percent(8),
            faults: (0..dice.between(1, 8)).map(|_| dice.index(FAULTS.len())).collect(),
            keyed_percent: dice.pick(&[0, 0, 30, 100]),
            takeover_percent: seed % 3 * 50,
            admin_pause: dice.pick(&[4, 20, 200]) * SECOND,
            old_servers,
            most_claims: dice.pick(&[4, 4, 12]),
            other_marks: dice.pick(&[0, 8, 12]),
            unreported_percent: if old_servers { 0 } else { dice.pick(&[0, 20]) },
        };
        if climate.takeover_percent == 100 {
            climate.faults.push(fault("race with a takeover"));
        }
        World {
            now: 0,
            locks: (0..dice.pick(&[1, 1, 2])).map(|index| Lock::new(index, &mut dice)).collect(),
            dice,
            assumptions,
            climate,
            quorum: Quorum::new(),
            connections: Vec::new(),
            sidecars: Vec::new(),
            ledger: Ledger::default(),
            tally: Tally::default(),
            tracing,
            calm: false,
            healed_at: 0,
            lost_data: false,
            old_data: None,
            floor: None,
            old_leases_until: 0,
            impossible_stats_until: 0,
            traffic: Traffic::default(),
            started_ms: 1_800_000_000_000,
            finished: false,
            agenda: BinaryHeap::new(),
            steps: Vec::new(),
        }
    }

    pub fn at(&mut self, at: Micros, step: impl FnOnce(&mut World) + 'static) {
        self.agenda.push(Reverse((at, self.steps.len())));
        self.steps.push(Some(Box::new(step)));
    }

    pub fn after(&mut self, span: Micros, step: impl FnOnce(&mut World) + 'static) {
        self.at(self.now + span, step);
    }

    /// When a message that is sent now would arrive on an empty pipe.
    pub fn arrival(&mut self) -> Micros {
        self.now + 20 + self.dice.span(self.climate.latency)
    }

    pub fn wall_ms(&self) -> i64 {
        self.started_ms + (self.now / MS) as i64
    }

    pub fn run(&mut self) {
        self.begin();
        self.run_until(|world| world.finished);
    }

    /// It also stops if the schedule does not come to rest.
    pub fn run_until(&mut self, done: impl Fn(&World) -> bool) {
        while !self.finished && !done(self) {
            let Reverse((at, index)) = self.agenda.pop().expect("the leader's timers never end");
            self.now = at;
            self.steps[index].take().expect("a step runs once")(self);
            if self.steps.len() > MOST_STEPS {
                self.finish(Breach::Spin, "the schedule does not come to rest".into());
            }
        }
    }

    /// Starts the ensemble and the operator, and nothing else.
    pub fn start_servers(&mut self) {
        self.regroup();
        // The root has stood for an hour: more seconds than it will see elections, as tokens require.
        self.commit(0, self.quorum.tree.ensure(zklock_lock::path::ROOT), Cause::Request);
        self.started_ms += 3_600_000;
        self.keep_expiring();
        self.keep_pinging();
        self.keep_reconciling();
    }

    fn begin(&mut self) {
        self.start_servers();
        for _ in 0..self.dice.between(2, 4) {
            let who = self.start_sidecar();
            self.open_claim(who, 0);
        }
        self.keep_using();
        let (first_fault, first_change) = (self.dice.span(8 * SECOND), self.dice.span(self.climate.admin_pause));
        if !self.climate.faultless {
            self.after(first_fault, World::keep_failing);
        }
        self.after(first_change, World::keep_administering);
        let storm = self.dice.between(5 * SECOND, 30 * SECOND);
        self.after(storm, |world| {
            world.calm = true;
            world.locks.iter_mut().for_each(|lock| lock.wanted.suspend = false);
            world.at(world.healed_at.max(world.now) + SECOND, |world| world.keep_winding_down(world.now));
        });
    }

    fn keep_winding_down(&mut self, mut progress: Micros) {
        for who in self.living() {
            if self.wind_down(who) {
                progress = self.now;
            }
        }
        let waiting = self.living().find_map(|who| Some((who, *self.sidecars[who].users.keys().next()?)));
        let overdue = self.now > progress + PATIENCE;
        if let Some((who, claim)) = waiting {
            if overdue {
                let view = self.sidecars[who].engine.view(claim);
                return self.finish(Breach::Stuck, format!("pod-{who}'s {claim:?} is still {view:?}"));
            }
        } else {
            match self.litter() {
                Some(litter) if overdue => return self.finish(Breach::Litter, litter),
                Some(_) => {}
                None => self.finished = true,
            }
        }
        let pause = self.dice.span(SECOND);
        self.after(pause, move |world| world.keep_winding_down(progress));
    }

    /// Something that should not outlast the claims. A mark may, since it delays the next holder.
    fn litter(&mut self) -> Option<String> {
        // Only a fault may leave a key's directory to the leader's sweep.
        if !self.climate.faultless && self.quorum.leader.is_some() {
            self.sweep_containers();
        }
        let mut nodes = self.quorum.tree.0.iter();
        if let Some((path, _)) = nodes.find(|(_, node)| node.kind != Kind::Persistent) {
            return Some(format!("{path} is left"));
        }
        let connections = self.connections.iter().filter(|it| it.live && !self.sidecars[it.sidecar].dead);
        let mut watches = connections.flat_map(|connection| &connection.peer.watches);
        let watch = watches.find(|watch| self.locks.iter().all(|lock| lock.path.definition() != watch.path))?;
        Some(format!("{:?} still watches {}", watch.id, watch.path))
    }

    fn finish(&mut self, breach: Breach, what: String) {
        self.ledger.breach(breach, self.now, what);
        self.finished = true;
    }
}
