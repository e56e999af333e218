//! The leader, and its links to the servers. It alone commits, and it alone expires sessions.
//!
//! A transaction commits at the moment when a leader with a quorum takes it. A server applies it when its link
//! delivers it, so reads lag. A server without a link goes on answering reads until it notices.

use std::collections::BTreeMap;
use std::rc::Rc;

use zklock_lock::engine::{Kind, Op, Reply};

use crate::dice::{MS, Micros, SECOND};
use crate::ledger::Cause;
use crate::server::Server;
use crate::tree::{Change, Header, Tree};
use crate::world::World;

pub const TICK: Micros = 2 * SECOND;
pub const SERVERS: usize = 3;

#[derive(Clone)]
pub struct Session {
    pub timeout: Micros,
    pub deadline: Micros,
    /// The server that it last connected to. Writes that come through another are refused.
    pub owner: usize,
}

pub struct Quorum {
    /// What has been committed.
    pub tree: Tree,
    pub leader: Option<usize>,
    pub sessions: BTreeMap<u64, Session>,
    pub servers: [Server; SERVERS],
    pub zxid: i64,
    ids: u64,
}

impl Quorum {
    pub fn new() -> Quorum {
        let servers = std::array::from_fn(|_| Server::new());
        Quorum { tree: Tree::empty(), leader: None, sessions: BTreeMap::new(), servers, zxid: 0, ids: 0 }
    }
}

impl World {
    pub fn send_to_leader(&mut self, server: usize, deliver: impl FnOnce(&mut World) + 'static) {
        let arrival = self.arrival();
        let at = self.quorum.servers[server].up.pass(arrival);
        self.over_link(server, at, deliver);
    }

    pub fn send_to_server(&mut self, server: usize, deliver: impl FnOnce(&mut World) + 'static) {
        let arrival = self.arrival();
        let at = self.quorum.servers[server].down.pass(arrival);
        self.over_link(server, at, deliver);
    }

    fn over_link(&mut self, server: usize, at: Micros, deliver: impl FnOnce(&mut World) + 'static) {
        let Some(link) = self.quorum.servers[server].link else { return };
        self.at(at, move |world| {
            if world.quorum.servers[server].link == Some(link) {
                deliver(world);
            }
        });
    }

    pub fn commit(&mut self, session: u64, ops: Vec<Op>, cause: Cause) -> Reply {
        self.quorum.zxid += 1;
        let header =
            Header { session, zxid: self.quorum.zxid, time_ms: self.wall_ms(), crowded: self.dice.percent(20) };
        let (reply, changes) = self.quorum.tree.write(ops, header);
        if !changes.is_empty() {
            self.ledger.committed(&changes, cause, self.now);
            let changes: Rc<[Change]> = changes.into();
            for server in 0..SERVERS {
                let changes = changes.clone();
                self.send_to_server(server, move |world| world.apply(server, header.zxid, &changes));
            }
        }
        reply
    }

    /// Opens a session or resumes one. None if it has expired.
    pub fn admit(&mut self, resume: Option<u64>, timeout: Micros, owner: usize) -> Option<u64> {
        let id = resume.unwrap_or_else(|| {
            self.quorum.ids += 1;
            self.quorum.sessions.insert(self.quorum.ids, Session { timeout, deadline: 0, owner });
            self.quorum.ids
        });
        self.quorum.sessions.get_mut(&id)?.owner = owner;
        self.touch(id);
        Some(id)
    }

    pub fn touch(&mut self, session: u64) {
        if let Some(session) = self.quorum.sessions.get_mut(&session) {
            session.deadline =
                ((self.now + session.timeout) / self.climate.expiry_grain + 1) * self.climate.expiry_grain;
        }
    }

    pub fn end_session(&mut self, session: u64, cause: Cause) {
        trace!(self, "session {session} ends: {cause:?}");
        self.quorum.sessions.remove(&session);
        self.commit(session, self.quorum.tree.owned_by(session).map(Op::Delete).collect(), cause);
        for server in 0..SERVERS {
            self.send_to_server(server, move |world| world.hang_up(server, Some(session)));
        }
    }

    pub fn keep_expiring(&mut self) {
        let mut next = self.now + TICK;
        if self.quorum.leader.is_some() {
            while let Some((&id, _)) = self.quorum.sessions.iter().find(|(_, session)| session.deadline <= self.now) {
                self.end_session(id, Cause::Expiry);
            }
            next = self.quorum.sessions.values().map(|session| session.deadline).fold(next, Micros::min);
        }
        self.at(next, World::keep_expiring);
    }

    /// A follower reports its clients' touches only in its answer to a ping.
    pub fn keep_pinging(&mut self) {
        let leader = self.quorum.leader;
        for server in (0..SERVERS).filter(|server| Some(*server) != leader) {
            self.send_to_server(server, move |world| {
                let touches = std::mem::take(&mut world.quorum.servers[server].touches);
                if !touches.is_empty() {
                    world.send_to_leader(server, move |world| touches.into_iter().for_each(|id| world.touch(id)));
                }
            });
        }
        let latest = self.climate.ping_lateness;
        let lateness = if self.dice.percent(50) { latest } else { self.dice.span(latest) };
        self.after(TICK / 2 + lateness, World::keep_pinging);
    }

    /// Removes the containers that have had a child and have none.
    pub fn sweep_containers(&mut self) {
        let used = self.quorum.tree.0.iter().filter(|(_, node)| node.kind == Kind::Container && node.counter > 0);
        for path in used.map(|(path, _)| path.to_string()).collect::<Vec<_>>() {
            self.commit(0, vec![Op::Delete(path)], Cause::Request);
        }
    }

    /// Cuts a server off for `span`. It notices after `notice`.
    pub fn isolate(&mut self, server: usize, span: Micros, notice: Micros) {
        let state = &mut self.quorum.servers[server];
        (state.link, state.cut_until) = (None, state.cut_until.max(self.now + span));
        if self.quorum.leader == Some(server) || self.reachable().count() < 2 {
            self.quorum.leader = None;
            self.quorum.servers.iter_mut().for_each(|server| server.link = None);
            let election = 50 * MS + self.dice.span(6 * SECOND);
            self.after(election, World::regroup);
        }
        self.after(notice, move |world| {
            if world.quorum.servers[server].link.is_none() {
                world.quorum.servers[server].serving = false;
                world.hang_up(server, None);
            }
        });
        self.after(span, World::regroup);
    }

    pub fn reachable(&self) -> impl Iterator<Item = usize> + use<> {
        let reachable = self.quorum.servers.each_ref().map(|server| server.cut_until <= self.now);
        (0..SERVERS).filter(move |server| reachable[*server])
    }

    /// Elects a leader if there is none, and brings in the servers that can reach it.
    pub fn regroup(&mut self) {
        if self.quorum.leader.is_none() {
            if self.reachable().count() < 2 {
                return;
            }
            self.quorum.leader = self.dice.among(self.reachable());
            self.quorum.zxid = ((self.quorum.zxid >> 32) + 1) << 32;
            trace!(self, "server {:?} is elected", self.quorum.leader);
            self.quorum.sessions.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.touch(id));
            self.replace_old_data();
        }
        for server in self.reachable() {
            if self.quorum.servers[server].link.is_none() {
                self.hang_up(server, None);
                self.quorum.ids += 1;
                let (tree, link) = (self.quorum.tree.clone(), Some(self.quorum.ids));
                let leading = self.quorum.leader == Some(server);
                self.quorum.servers[server] = Server { tree, link, leading, serving: true, ..Server::new() };
            }
        }
    }
}
