//! Passing each of the driver's events to the part of the engine that it is for.

use std::collections::BTreeSet;

use super::connection::{Delivery, ReplyTo};
use super::history::{Point, promises_end};
use super::protocol::{Action, Event, Reply, Report, RequestId, SessionId};
use super::session::{Checker, LeaseChange, Session};
use super::{Engine, claim};
use crate::Time;

impl Engine {
    /// Takes what happened on a session. `now` must be read after the event happened.
    pub fn handle_event(&mut self, id: SessionId, event: Event, now: Time) {
        self.set_time(now);
        let Some(session) = self.sessions.get_mut(&id) else { return };
        match event {
            Event::Connected { asked_at, granted, resumed } => {
                session.connected(asked_at, granted, resumed);
                self.dirty.extend(session.definitions.users());
            }
            Event::Disconnected(problem) => {
                session.disconnected(problem);
                self.tell_all_now(id, || claim::Input::Disconnected);
            }
            Event::Expired => {
                session.expired(&mut self.history);
                self.actions.push(Action::Report(Report::SessionLost));
                self.tell_all_now(id, || claim::Input::Expired);
            }
            Event::Reply(request, reply) => self.handle_reply(id, request, reply),
            Event::Fired { id: request, deleted } => {
                self.handle_watch(id, request, Delivery::Fired { id: request, deleted });
            }
            Event::Created(request) => self.handle_watch(id, request, Delivery::Created(request)),
            Event::TreeChanged(request, change) => session.connection.handle_tree_change(request, change),
        }
    }

    fn handle_watch(&mut self, id: SessionId, request: RequestId, delivery: Delivery) {
        let session = self.sessions.get_mut(&id).expect("checked by the caller");
        match session.connection.handle_fired(request) {
            Some(ReplyTo::Definition(lock)) => session.definitions.read_again(&lock, &mut session.connection),
            Some(ReplyTo::Queue(queue)) => session.queues.change(&queue, |watch| watch.inbox.push(delivery)),
            Some(ReplyTo::Claim(claim)) => self.tell(claim, claim::Input::FromZooKeeper(delivery)),
            // The others set no watches.
            _ => {}
        }
    }

    /// Nothing of the old connection may be left for the claims to act on once there is a new one.
    fn tell_all_now(&mut self, id: SessionId, input: impl Fn() -> claim::Input) {
        for claim in self.sessions[&id].definitions.users() {
            self.tell(claim, input());
        }
        self.advance(self.now);
    }

    fn handle_reply(&mut self, id: SessionId, request: RequestId, reply: Reply) {
        let session = self.sessions.get_mut(&id).expect("checked by the caller");
        let Some(reply) = session.connection.receive(request, reply) else { return };
        if let (Some(epoch), Some(stat)) = (session.connection.checked, reply.stat()) {
            self.history.saw(Point { epoch, zxid: stat.czxid.max(stat.pzxid) });
        }
        let Some((reply_to, lease_change)) = session.handle_reply(request, &reply) else { return };
        self.dirty.extend(session.connection.renewals.handle_reply(request, &reply, self.now));
        match lease_change {
            LeaseChange::None => {}
            LeaseChange::Extended => self.dirty.extend(&session.lease_users),
            LeaseChange::Confirmed => self.actions.extend(session.lease_users.iter().copied().map(Action::Changed)),
        }
        match reply_to {
            ReplyTo::Nobody => {}
            ReplyTo::Session => {
                if let Some(nodes) = session.handle_own_reply(request, reply) {
                    self.finish_sweep(id, nodes.into_iter().collect());
                }
            }
            ReplyTo::SessionAndQueue(queue) => {
                session.queues.change(&queue, |watch| watch.inbox.push(Delivery::Reply(request, reply.clone())));
                session.handle_own_reply(request, reply);
            }
            ReplyTo::Leftover { path, refusals } => {
                session.leftovers.handle_reply(path, refusals, &reply, &mut session.connection);
            }
            ReplyTo::Definition(lock) => {
                let Session { definitions, continuity, connection, .. } = session;
                let checker = &mut Checker { history: &mut self.history, continuity, connection };
                self.dirty.extend(definitions.handle_reply(&lock, request, reply, checker));
            }
            ReplyTo::Queue(queue) => {
                session.queues.change(&queue, |watch| watch.inbox.push(Delivery::Reply(request, reply)))
            }
            ReplyTo::Claim(claim) => self.tell(claim, claim::Input::FromZooKeeper(Delivery::Reply(request, reply))),
            ReplyTo::Claims(claims) => {
                for claim in claims {
                    self.tell(claim, claim::Input::FromZooKeeper(Delivery::Reply(request, reply.clone())));
                }
            }
        }
    }

    /// Each claim takes its own out of the resumed session's nodes, and the rest are leftovers.
    fn finish_sweep(&mut self, id: SessionId, mut nodes: BTreeSet<String>) {
        let session = self.sessions.get_mut(&id).expect("checked by the caller");
        let mut lacks_a_node = session.connection.renewals.resumed(&mut nodes, self.now);
        for claim in session.definitions.users() {
            lacks_a_node |= self.slots.get_mut(&claim).expect("a user").claim.resumed(&mut nodes, session);
            self.dirty.insert(claim);
        }
        if lacks_a_node || !(nodes.is_empty() || session.connection.expects_leftovers) {
            session.leftovers.not_before = promises_end(session.continuity.broken(&mut self.history), session.timeout);
        }
        session.come_up();
        session.leftovers.found(nodes, &mut session.connection);
    }
}
