//! What goes wrong. Every fault heals by itself.

use zklock_lock::engine::{Kind, Op};
use zklock_lock::node::{Family, NodeId};
use zklock_lock::path::{base, parent};

use crate::dice::{MS, Micros, SECOND};
use crate::driver::Connection;
use crate::ledger::{Cause, period_of, renewer};
use crate::quorum::SERVERS;
use crate::tree::Tree;
use crate::world::World;

/// Returns None if it does not apply now. It is over within the span that it is given.
type Inject = fn(&mut World, Micros) -> Option<()>;

/// A way to the servers that lets enough through to keep a session alive.
#[derive(Clone, Copy, Debug)]
pub enum BadLink {
    /// By this much, each way.
    Slow(Micros),
    /// Requests arrive, and replies do not.
    OneWay,
    /// Each connection is cut this long after it is made.
    Flapping(Micros),
    /// As when large packets are dropped.
    LosesListings,
}

const FAMILIES: [Family; 5] = [Family::Mutex, Family::Latch, Family::ReadWrite, Family::Lease, Family::Kazoo];

pub const FAULTS: [(&str, Inject); 25] = [
    ("isolated follower", |world, span| world.isolate_one(false, span)),
    ("deposed leader", |world, span| world.isolate_one(true, span)),
    ("restarted server", World::restart_server),
    ("ensemble down", World::stop_ensemble),
    ("lost data", World::lose_data),
    ("restored backup", World::restore_a_backup),
    ("old root", World::bring_back_the_old_root),
    ("stalled quorum link", World::stall_link),
    ("busy server", World::throttle),
    ("cut-off sidecar", World::cut_sidecar),
    ("stalled connection", World::stall_connection),
    ("slow link", |world, span| {
        let delay = world.dice.between(100 * MS, 2 * SECOND);
        world.spoil_some_link(BadLink::Slow(delay), span)
    }),
    ("one-way link", |world, span| world.spoil_some_link(BadLink::OneWay, span)),
    ("flapping link", |world, span| {
        let lifetime = world.dice.between(0, 16 * world.climate.latency);
        world.spoil_some_link(BadLink::Flapping(lifetime), span)
    }),
    ("link that loses listings", |world, span| world.spoil_some_link(BadLink::LosesListings, span)),
    ("impossible stats", |world, span| {
        world.impossible_stats_until = world.now + span;
        Some(())
    }),
    ("lost reply", |world, span| world.break_mid_request(false, span)),
    ("late request", |world, span| world.break_mid_request(true, span)),
    ("frozen sidecar", World::freeze),
    ("killed sidecar", World::kill),
    ("worn counter", World::wear_counter),
    ("node deleted by hand", World::delete_node),
    ("race with a takeover", World::race_a_takeover),
    ("silent stranger", World::add_stranger),
    ("swept containers", |world, _| world.quorum.leader.map(|_| world.sweep_containers())),
];

/// Its place in `FAULTS`.
pub fn fault(name: &str) -> usize {
    FAULTS.iter().position(|(known, _)| *known == name).expect("a fault's name")
}

impl World {
    pub fn keep_failing(&mut self) {
        if self.calm {
            return;
        }
        let (name, inject) = FAULTS[self.dice.pick(&self.climate.faults)];
        let span = self.dice.span(16 * SECOND);
        trace!(self, "fault: {name}, for {span} µs");
        if inject(self, span).is_some() {
            self.tally.add(name);
            self.healed_at = self.healed_at.max(self.now + span);
        }
        let pause = self.dice.span(12 * SECOND);
        self.after(pause, World::keep_failing);
    }

    fn isolate_one(&mut self, leader: bool, span: Micros) -> Option<()> {
        let leading = self.quorum.leader?;
        let server = self.dice.among((0..SERVERS).filter(|server| (*server == leading) == leader))?;
        self.isolate(server, span, 12 * SECOND);
        Some(())
    }

    fn restart_server(&mut self, span: Micros) -> Option<()> {
        let server = self.dice.index(SERVERS);
        self.isolate(server, span, 0);
        Some(())
    }

    pub fn stop_ensemble(&mut self, span: Micros) -> Option<()> {
        (0..SERVERS).for_each(|server| self.isolate(server, span, 0));
        Some(())
    }

    /// Not while a lease may still run from before a timeout was lowered: a new sidecar knows nothing of the longer one.
    pub fn may_lose_data(&self) -> Option<()> {
        (!self.lost_data && self.old_leases_until <= self.now).then_some(())
    }

    /// With its sessions gone too, or still there.
    pub fn lose_data(&mut self, span: Micros) -> Option<()> {
        self.may_lose_data()?;
        self.stop_ensemble(span);
        (self.lost_data, self.quorum.tree, self.quorum.zxid) = (true, Tree::empty(), 0);
        if self.dice.percent(70) {
            self.quorum.sessions.clear();
        }
        self.locks.iter_mut().for_each(|lock| lock.stored = None);
        self.ledger.wiped();
        Some(())
    }

    fn stall_link(&mut self, span: Micros) -> Option<()> {
        let leader = self.quorum.leader?;
        let server = &mut self.quorum.servers[self.dice.among((0..SERVERS).filter(|server| *server != leader))?];
        (if self.dice.percent(50) { &mut server.up } else { &mut server.down }).pass(self.now + span);
        Some(())
    }

    fn throttle(&mut self, span: Micros) -> Option<()> {
        self.quorum.servers[self.dice.index(SERVERS)].busy_until = self.now + span;
        Some(())
    }

    fn cut_sidecar(&mut self, span: Micros) -> Option<()> {
        let (who, both_ways) = (self.dice.among(self.living())?, self.dice.percent(50));
        self.sidecars[who].cut_until = self.now + span;
        for connection in self.sidecars[who].drivers.values().filter_map(|driver| driver.connection) {
            self.connections[connection].up.pass(self.now + span);
            if both_ways {
                self.connections[connection].down.pass(self.now + span);
            }
        }
        Some(())
    }

    fn spoil_some_link(&mut self, link: BadLink, span: Micros) -> Option<()> {
        let who = self.dice.among(self.living())?;
        self.spoil_link(who, link, span);
        Some(())
    }

    pub fn spoil_link(&mut self, who: usize, link: BadLink, span: Micros) {
        self.sidecars[who].bad_link = Some((link, self.now + span));
        if let BadLink::Flapping(_) | BadLink::LosesListings = link {
            for connection in
                self.sidecars[who].drivers.values().filter_map(|driver| driver.connection).collect::<Vec<_>>()
            {
                self.when_awake(who, self.now, move |world| world.disconnect(connection));
            }
        }
    }

    fn some_connection(&mut self) -> Option<usize> {
        let who = self.dice.among(self.living())?;
        self.dice.among(self.sidecars[who].drivers.values().filter_map(|driver| driver.connection))
    }

    fn stall_connection(&mut self, span: Micros) -> Option<()> {
        let connection = self.some_connection()?;
        let connection = &mut self.connections[connection];
        (if self.dice.percent(50) { &mut connection.up } else { &mut connection.down }).pass(self.now + span);
        Some(())
    }

    /// Has the application do something, and breaks its connection with the request or the reply on its way.
    fn break_mid_request(&mut self, request_is_late: bool, span: Micros) -> Option<()> {
        let index = self.some_connection()?;
        let connection = &mut self.connections[index];
        (if request_is_late { &mut connection.up } else { &mut connection.down }).pass(self.now + span / 8);
        let (who, broken) = (connection.sidecar, self.now + self.dice.between(0, span / 8));
        self.when_awake(who, self.now, move |world| world.use_sidecar(who));
        self.when_awake(who, broken, move |world| world.disconnect(index));
        Some(())
    }

    fn freeze(&mut self, span: Micros) -> Option<()> {
        let who = self.dice.among(self.living())?;
        self.sidecars[who].frozen_until = self.sidecars[who].frozen_until.max(self.now + span);
        Some(())
    }

    fn kill(&mut self, _: Micros) -> Option<()> {
        let who = self.dice.among(self.living())?;
        self.kill_sidecar(who);
        Some(())
    }

    /// Its application lives on, and believes what it was promised.
    pub fn kill_sidecar(&mut self, who: usize) {
        trace!(self, "pod-{who} is killed");
        self.sidecars[who].dead = true;
        let (successor, lock) = (self.start_sidecar(), self.dice.index(self.locks.len()));
        self.sidecars[successor].frozen_until = self.now + self.dice.span(500 * MS);
        self.open_claim(successor, lock);
    }

    fn wear_counter(&mut self, _: Micros) -> Option<()> {
        let tree = &mut self.quorum.tree;
        let (node, _) = self.dice.among(tree.0.iter().filter(|(_, node)| node.owner.is_some()))?;
        let dir = parent(node).to_owned();
        let dir = tree.0.get_mut(&*dir)?;
        dir.counter = dir.counter.max(i32::MAX - self.dice.index(3) as i32);
        Some(())
    }

    /// A holder that renews, or a waiter that follows it, is held up until about when a takeover is due.
    fn race_a_takeover(&mut self, _: Micros) -> Option<()> {
        let renewals = self.quorum.tree.0.iter().filter(|(path, _)| renewer(path).is_some());
        let (path, node) = self.dice.among(renewals)?;
        let is_party = |it: &Connection| {
            it.peer.session == node.owner || it.peer.watches.iter().any(|watch| *watch.path == **path)
        };
        let parties = self.connections.iter().enumerate().filter(|(_, it)| it.live && is_party(it));
        let (index, _) = self.dice.among(parties)?;
        let until = self.now + period_of(node) * self.dice.between(80, 130) / 100;
        let connection = &mut self.connections[index];
        let frozen_until = &mut self.sidecars[connection.sidecar].frozen_until;
        match self.dice.index(4) {
            0 => drop(connection.up.pass(until)),
            1 => drop(self.quorum.servers[connection.server].down.pass(until)),
            _ => *frozen_until = until.max(*frozen_until),
        }
        self.healed_at = self.healed_at.max(until);
        Some(())
    }

    /// A client of Curator or Kazoo, or a sidecar of the first release, joins some queue and is never heard of again.
    fn add_stranger(&mut self, span: Micros) -> Option<()> {
        let leader = self.quorum.leader?;
        let contenders = self.quorum.tree.0.iter().filter(|(_, node)| node.kind == Kind::EphemeralSequential);
        let (beside, _) = self.dice.among(contenders)?;
        let (family, position) = FAMILIES.into_iter().find_map(|it| Some((it, it.parse(base(beside))?)))?;
        let id = NodeId { serial: self.dice.roll(), ..NodeId::of(base(beside))? };
        let signature = self.dice.pick(&["7a6b6c6b", "0badcafe"]);
        let path = format!("{}/{}", parent(beside), family.prefix(id, position.access).replace("7a6b6c6b", signature));
        let session = self.admit(None, span, leader)?;
        let create = Op::Create { path, data: Vec::new(), kind: Kind::EphemeralSequential, acl: Vec::new() };
        self.commit(session, vec![create], Cause::Request);
        Some(())
    }

    fn delete_node(&mut self, _: Micros) -> Option<()> {
        self.quorum.leader?;
        let (path, _) = self.dice.among(self.quorum.tree.0.iter().filter(|(_, node)| node.owner.is_some()))?;
        trace!(self, "{path} is deleted by hand");
        self.commit(0, vec![Op::Delete(path.to_string())], Cause::Hand);
        Some(())
    }
}
