//! One server's side of its connections: the order of requests, and watches.

use std::collections::VecDeque;

use zklock_lock::engine::{Event, Fault, Op, Reply, Request, RequestId, Stat, TreeChange};
use zklock_lock::path::{ROOT, parent};

use crate::dice::Micros;
use crate::driver::Packet;
use crate::ledger::{Breach, Cause};
use crate::operator::Lock;
use crate::tree::{Change, Tree, persistent};
use crate::world::{Pipe, World};

/// What the client crate makes of a reply that has no stat.
const NO_STAT: Stat = Stat { czxid: -1, ctime_ms: -1, version: -1, cversion: -1, pzxid: -1, num_children: -1 };

pub struct Server {
    pub tree: Tree,
    /// Names its link to the leader. What was sent on an earlier one is lost.
    pub link: Option<u64>,
    pub up: Pipe,
    pub down: Pipe,
    pub serving: bool,
    /// It leads, or has not yet noticed that it no longer does.
    pub leading: bool,
    pub cut_until: Micros,
    /// It refuses some requests until then, as a throttled server does.
    pub busy_until: Micros,
    /// The sessions heard from since the leader's last ping.
    pub touches: Vec<u64>,
    pub connections: Vec<usize>,
}

impl Server {
    pub fn new() -> Server {
        Server {
            tree: Tree::empty(),
            link: None,
            up: Pipe::default(),
            down: Pipe::default(),
            serving: false,
            leading: false,
            cut_until: 0,
            busy_until: 0,
            touches: Vec::new(),
            connections: Vec::new(),
        }
    }
}

enum Turn {
    Read(Request),
    Refused,
    /// With the leader. It holds back all that is behind it.
    Forwarded,
}

pub struct Watch {
    pub id: RequestId,
    pub path: String,
    children: bool,
}

/// A persistent watch. It outlasts the claims, and its directory too.
pub struct TreeWatch {
    pub id: RequestId,
    path: String,
    /// The directory's, when the watch was set.
    first_stat: Option<Stat>,
}

/// What a server keeps of a connection.
#[derive(Default)]
pub struct Peer {
    pub open: bool,
    pub session: Option<u64>,
    pub watches: Vec<Watch>,
    pub tree_watches: Vec<TreeWatch>,
    turns: VecDeque<(RequestId, Turn)>,
    lost_last_touch: bool,
}

impl World {
    pub fn handshake(&mut self, connection: usize, resume: Option<u64>, timeout: Micros) {
        let server = self.connections[connection].server;
        if !self.quorum.servers[server].serving {
            return self.send_to_client(connection, Packet::Closed);
        }
        if resume.is_some() {
            self.hang_up(server, resume);
        }
        self.quorum.servers[server].connections.push(connection);
        self.connections[connection].peer = Peer { open: true, session: resume, ..Peer::default() };
        self.send_to_leader(server, move |world| {
            let session = world.admit(resume, timeout, server);
            world.send_to_server(server, move |world| {
                let peer = &mut world.connections[connection].peer;
                if peer.open {
                    peer.session = session;
                    world.send_to_client(connection, session.map_or(Packet::Expired, Packet::Welcome));
                }
            });
        });
    }

    /// Closes a server's connections: those of one session, or all.
    pub fn hang_up(&mut self, server: usize, session: Option<u64>) {
        for connection in std::mem::take(&mut self.quorum.servers[server].connections) {
            if session.is_none() || self.connections[connection].peer.session == session {
                self.connections[connection].peer.open = false;
                self.send_to_client(connection, Packet::Closed);
            } else {
                self.quorum.servers[server].connections.push(connection);
            }
        }
    }

    pub fn receive(&mut self, connection: usize, id: RequestId, request: Request) {
        let (server, peer) = (self.connections[connection].server, &mut self.connections[connection].peer);
        let Some(session) = peer.session.filter(|_| peer.open) else { return };
        let state = &mut self.quorum.servers[server];
        // A follower can lose one touch to the ping that empties its table.
        peer.lost_last_touch = !state.leading && !peer.lost_last_touch && self.dice.percent(5);
        if !peer.lost_last_touch && !state.touches.contains(&session) {
            state.touches.push(session);
        }
        let turn = match request {
            _ if state.busy_until > self.now && self.dice.percent(40) => Turn::Refused,
            // A leader answers a sync by itself, even once it has been deposed.
            Request::Sync if state.leading => Turn::Read(request),
            Request::Sync | Request::Zxid(_) | Request::Write(_) | Request::Prepare(_) => {
                self.send_to_leader(server, move |world| world.decide(connection, session, request));
                Turn::Forwarded
            }
            _ => Turn::Read(request),
        };
        if self.quorum.leader == Some(server) {
            self.touch(session);
        }
        self.connections[connection].peer.turns.push_back((id, turn));
        self.take_turns(connection);
    }

    /// The other session whose node the write deletes, if it is a takeover.
    fn taken_over_by(&self, session: u64, ops: &[Op]) -> Option<u64> {
        let owner = |op: &Op| if let Op::Delete(path) = op { self.quorum.tree.0.get(&**path)?.owner } else { None };
        ops.iter().filter_map(owner).find(|owner| *owner != session)
    }

    fn take_over(&mut self, waiter: u64, holder: u64, mut ops: Vec<Op>) -> Reply {
        ops.retain(|op| self.assumptions.checks_versions || !matches!(op, Op::Check { .. }));
        let is_named = |lock: &&Lock| format!("{ops:?}").contains(&format!("{}/", lock.path.definition()));
        let definition = self.locks.iter().find(is_named).expect("a renewal node is under its lock").wanted.clone();
        let timeout = definition.session_timeout.as_micros() as Micros;
        let has_another_timeout = |id| self.quorum.sessions.get(&id).is_some_and(|session| session.timeout != timeout);
        let timeout_has_changed = has_another_timeout(waiter) || has_another_timeout(holder);
        let reply = self.commit(waiter, ops, Cause::Takeover);
        let done = matches!(reply, Reply::Written(_));
        for (happened, event) in [
            (reply == Reply::Failed(0, Fault::BadVersion), "a takeover that a renewal overtakes"),
            (done, "a takeover"),
            (done && definition.permits > 1, "a takeover in a semaphore"),
            (done && !definition.lock_delay.is_zero(), "a takeover under a lock delay"),
            (done && timeout_has_changed, "a takeover after a change of timeout"),
            (done && definition.interop.is_some(), "a takeover on a shared path"),
        ] {
            if happened {
                self.tally.add(event);
            }
        }
        if self.climate.faultless {
            self.ledger.breach(Breach::NeedlessLoss, self.now, "a takeover is tried with no fault".into());
        }
        reply
    }

    /// On the leader. A forwarded request does not touch its session.
    fn decide(&mut self, connection: usize, session: u64, request: Request) {
        let server = self.connections[connection].server;
        let valid = self.quorum.sessions.get(&session).is_some_and(|session| session.owner == server);
        let reply = match request {
            Request::Sync => Some(Reply::Synced),
            Request::Write(ops) if valid => {
                if !self.connections[connection].live {
                    self.tally.add("a write that commits after its client has gone");
                }
                let mut reply = match self.taken_over_by(session, &ops) {
                    Some(holder) => self.take_over(session, holder, ops),
                    None => self.commit(session, ops, Cause::Request),
                };
                if let Reply::Written(Some((_, stat))) = &mut reply
                    && (self.climate.old_servers || self.impossible_stats_until > self.now)
                {
                    self.tally.add("a create with no stat");
                    *stat = NO_STAT;
                }
                Some(reply)
            }
            Request::Zxid(parent) if valid => {
                let path = format!("{parent}/zxid");
                match self.commit(session, vec![persistent(&path, Vec::new()), Op::Delete(path)], Cause::Request) {
                    Reply::Written(_) => Some(Reply::Zxid(self.quorum.zxid)),
                    refusal => Some(refusal),
                }
            }
            Request::Prepare(dir) if valid => {
                self.commit(session, self.quorum.tree.ensure(&dir), Cause::Request);
                Some(Reply::Acl(Vec::new()))
            }
            _ => None,
        };
        self.send_to_server(server, move |world| {
            let peer = &mut world.connections[connection].peer;
            match reply.filter(|_| peer.open) {
                Some(reply) => {
                    let (id, _) = peer.turns.pop_front().expect("it was forwarded");
                    world.send_to_client(connection, Packet::Event(Event::Reply(id, reply)));
                    world.take_turns(connection);
                }
                None => {
                    peer.open = false;
                    world.send_to_client(connection, Packet::Closed);
                }
            }
        });
    }

    fn take_turns(&mut self, connection: usize) {
        loop {
            let (server, peer) = (self.connections[connection].server, &mut self.connections[connection].peer);
            if matches!(peer.turns.front(), None | Some((_, Turn::Forwarded))) {
                return;
            }
            let (id, turn) = peer.turns.pop_front().expect("just seen");
            let mut reply = Reply::Failed(0, Fault::Other("throttled".into()));
            if let Turn::Read(request) = turn {
                reply = self.quorum.servers[server].tree.read(&request, peer.session.expect("admitted"));
                if let (Request::Stat { path, watch: false }, Reply::Stat(Some(stat))) = (&request, &mut reply)
                    && path != ROOT
                    && self.impossible_stats_until > self.now
                {
                    *stat = NO_STAT;
                }
                if let Request::Stat { path, .. } = &request
                    && let Some(watch) = peer.tree_watches.iter().find(|watch| watch.path == *path)
                {
                    self.tally.add("a stat in place of a listing of marks");
                    if !self.assumptions.counts_children {
                        reply = Reply::Stat(watch.first_stat);
                    }
                }
                if let Request::WatchTree(path) = &request {
                    if peer.tree_watches.iter().any(|watch| watch.path == *path) {
                        self.ledger.breach(Breach::Litter, self.now, format!("{path} is watched twice"));
                    }
                    let first_stat = self.quorum.servers[server].tree.0.get(&**path).map(|node| node.stat);
                    peer.tree_watches.push(TreeWatch { id, path: path.clone(), first_stat });
                }
                let children = matches!(request, Request::Children { .. });
                if let Request::Children { path, watch: true }
                | Request::Data { path, watch: true }
                | Request::Stat { path, watch: true } = request
                    && !matches!(reply, Reply::Failed(..))
                {
                    peer.watches.push(Watch { id, path, children });
                }
            }
            self.send_to_client(connection, Packet::Event(Event::Reply(id, reply)));
        }
    }

    /// Applies a committed transaction on one server, and fires its watches.
    pub fn apply(&mut self, server: usize, zxid: i64, changes: &[Change]) {
        for Change { path, old, new } in changes {
            self.quorum.servers[server].tree.set(path, new.clone());
            let versions = [old, new].map(|node| node.as_ref().map(|node| node.stat.version));
            if versions[0] == versions[1] {
                continue;
            }
            let fires = |watch: &mut Watch| match watch.children {
                true if watch.path == parent(path) => versions.contains(&None),
                true => *watch.path == **path && new.is_none(),
                false => *watch.path == **path,
            };
            for index in 0..self.quorum.servers[server].connections.len() {
                let connection = self.quorum.servers[server].connections[index];
                if versions.contains(&None) {
                    self.report_to_tree_watches(connection, path, old.is_none(), zxid);
                }
                for watch in self.connections[connection].peer.watches.extract_if(.., fires).collect::<Vec<_>>() {
                    let deleted = new.is_none() && *watch.path == **path;
                    let event = if old.is_none() && *watch.path == **path {
                        Event::Created(watch.id)
                    } else {
                        Event::Fired { id: watch.id, deleted }
                    };
                    if path.ends_with("-released") {
                        self.tally.add("a release signal");
                    }
                    self.send_to_client(connection, Packet::Event(event));
                }
            }
        }
    }

    fn report_to_tree_watches(&mut self, connection: usize, path: &str, created: bool, zxid: i64) {
        let covers = |watch: &&TreeWatch| watch.path == path || watch.path == parent(path);
        let Some(&TreeWatch { id, .. }) = self.connections[connection].peer.tree_watches.iter().find(covers) else {
            return;
        };
        if self.dice.percent(self.climate.unreported_percent) {
            return self.tally.add("a change of marks that no watch reports");
        }
        self.tally.add("a change of marks that a watch reports");
        let change = TreeChange { path: path.into(), created, zxid: if self.climate.old_servers { -1 } else { zxid } };
        self.send_to_client(connection, Packet::Event(Event::TreeChanged(id, change)));
    }
}
