//! The client's side of a connection. It gives the engine what `zk::driver` does, and no more.

use std::collections::VecDeque;
use std::time::Duration;

use zklock_lock::engine::{Event, Reply, Request, RequestId, SessionId};
use zklock_lock::{Reason, Time};

use crate::dice::{MS, Micros};
use crate::faults::BadLink;
use crate::ledger::Cause;
use crate::quorum::SERVERS;
use crate::server::Peer;
use crate::world::{Pipe, World};

/// Later than any schedule lasts.
const NEVER: Micros = 1 << 50;

pub enum Packet {
    Welcome(u64),
    Expired,
    Closed,
    Event(Event),
}

/// One of an engine's session slots.
pub struct SessionDriver {
    timeout: Duration,
    session: Option<u64>,
    pub connection: Option<usize>,
    /// A trial session has worked, so the stalled one may be resumed until then.
    last_try_until: Option<Micros>,
}

impl SessionDriver {
    pub fn new(timeout: Duration) -> SessionDriver {
        SessionDriver { timeout, session: None, connection: None, last_try_until: None }
    }
}

pub struct Connection {
    pub sidecar: usize,
    slot: SessionId,
    pub server: usize,
    pub peer: Peer,
    pub up: Pipe,
    pub down: Pipe,
    /// The client has not given up on it.
    pub live: bool,
    welcomed: bool,
    /// It opens a session only to show that the link works.
    trial: bool,
    asked_at: Time,
    heard: Micros,
    inbox: VecDeque<(Micros, Packet)>,
}

impl World {
    pub fn connect(&mut self, who: usize, slot: SessionId) {
        let (connection, server) = (self.connections.len(), self.dice.index(SERVERS));
        let sidecar = &mut self.sidecars[who];
        let Some(driver) = sidecar.drivers.get_mut(&slot) else { return };
        if driver.last_try_until.is_some_and(|until| until <= self.now) {
            driver.connection = None;
            self.forget_session(who, slot);
            return self.connect(who, slot);
        }
        driver.connection = Some(connection);
        let stalled = sidecar.engine.resume_until(slot).is_some_and(|until| until <= sidecar.clock.read(self.now));
        let trial = stalled && driver.session.is_some() && driver.last_try_until.is_none();
        let resume = if trial { None } else { driver.session };
        let timeout = driver.timeout.as_micros() as Micros;
        self.connections.push(Connection {
            sidecar: who,
            slot,
            server,
            peer: Peer::default(),
            up: Pipe(sidecar.cut_until),
            down: Pipe::default(),
            live: true,
            welcomed: false,
            trial,
            asked_at: sidecar.clock.read(self.now),
            heard: self.now,
            inbox: VecDeque::new(),
        });
        self.send_up(connection, move |world| world.handshake(connection, resume, timeout));
        let patience = self.dice.between(timeout * 3 / 10, timeout * 6 / 10);
        self.mind_silence(connection, patience);
        if let Some(BadLink::Flapping(lifetime)) = self.bad_link(connection) {
            self.when_awake(who, self.now + lifetime, move |world| world.disconnect(connection));
        }
    }

    fn bad_link(&self, connection: usize) -> Option<BadLink> {
        let (link, until) = self.sidecars[self.connections[connection].sidecar].bad_link?;
        if self.now < until { Some(link) } else { None }
    }

    /// When a message that is sent now would arrive on this connection, if nothing were ahead of it.
    fn arrival_on(&mut self, connection: usize) -> Micros {
        match self.bad_link(connection) {
            Some(BadLink::Slow(delay)) => self.arrival() + delay,
            _ => self.arrival(),
        }
    }

    fn mind_silence(&mut self, connection: usize, patience: Micros) {
        let Connection { sidecar, heard, live, .. } = self.connections[connection];
        if heard + patience <= self.now {
            self.disconnect(connection);
        } else if live {
            self.when_awake(sidecar, heard + patience, move |world| world.mind_silence(connection, patience));
        }
    }

    /// Gives up on a connection. What it has sent may still arrive.
    pub fn disconnect(&mut self, connection: usize) {
        let Connection { sidecar, slot, welcomed, .. } = self.connections[connection];
        if !std::mem::take(&mut self.connections[connection].live) {
            return;
        }
        self.sidecars[sidecar].drivers.get_mut(&slot).expect("it was live").connection = None;
        if welcomed || self.dice.percent(30) {
            let problem = (!welcomed).then(|| Reason::ZooKeeperUnreachable.because("no server answers"));
            self.feed(sidecar, slot, [Event::Disconnected(problem)]);
        }
        let again = self.now + self.dice.span(if welcomed { 100 * MS } else { 1500 * MS });
        self.when_awake(sidecar, again, move |world| world.connect(sidecar, slot));
    }

    fn send_up(&mut self, connection: usize, deliver: impl FnOnce(&mut World) + 'static) {
        let arrival = self.arrival_on(connection);
        let at = self.connections[connection].up.pass(arrival);
        self.at(at, deliver);
    }

    pub fn send_to_client(&mut self, connection: usize, packet: Packet) {
        let arrival = self.arrival_on(connection);
        let lost = match self.bad_link(connection) {
            Some(BadLink::OneWay) => true,
            Some(BadLink::LosesListings) => {
                matches!(&packet, Packet::Event(Event::Reply(_, Reply::Names(names) | Reply::NamesAndStat(names, _))) if names.len() > 1)
            }
            _ => false,
        };
        self.traffic.count(&packet);
        let state = &mut self.connections[connection];
        if lost {
            // Nothing overtakes it, so the connection is silent from here on.
            state.down.pass(NEVER);
        }
        let (at, sidecar) = (state.down.pass(arrival), state.sidecar);
        if state.live {
            state.inbox.push_back((at, packet));
            self.when_awake(sidecar, at, move |world| world.read_socket(connection));
        }
    }

    fn read_socket(&mut self, connection: usize) {
        let state = &mut self.connections[connection];
        let (who, slot, mut events) = (state.sidecar, state.slot, Vec::new());
        while state.live && state.inbox.front().is_some_and(|(at, _)| *at <= self.now) {
            let driver = self.sidecars[who].drivers.get_mut(&slot).expect("it is live");
            state.heard = self.now;
            match state.inbox.pop_front().expect("just seen").1 {
                Packet::Event(event) => events.push(event),
                Packet::Closed => return self.disconnect(connection),
                Packet::Expired => return self.forget_session(who, slot),
                Packet::Welcome(session) if state.trial => {
                    driver.last_try_until = Some(self.now + driver.timeout.as_micros() as Micros / 3);
                    state.live = false;
                    self.send_close(connection, session);
                    self.tally.add("a trial session");
                    return self.connect(who, slot);
                }
                Packet::Welcome(session) => {
                    driver.last_try_until = None;
                    let resumed = driver.session.replace(session).is_some();
                    events.push(Event::Connected { asked_at: state.asked_at, granted: driver.timeout, resumed });
                    state.welcomed = true;
                    let floor = self.floor.filter(|_| self.assumptions.gives_floor);
                    self.sidecars[who].engine.set_floor(floor);
                }
            }
        }
        if !events.is_empty() {
            // Within a batch the driver feeds persistent watches first, and the others last.
            events.sort_by_key(|event| match event {
                Event::Connected { .. } | Event::TreeChanged(..) => 0,
                Event::Fired { .. } | Event::Created(_) => 2,
                _ => 1,
            });
            self.feed(who, slot, events);
        }
    }

    pub fn abandon_session(&mut self, who: usize, slot: SessionId) {
        let sidecar = &self.sidecars[who];
        if let Some(connection) = self.welcomed(who, slot)
            && let Some(session) = sidecar.drivers[&slot].session
            && sidecar.engine.lease_has_lapsed(slot, sidecar.clock.read(self.now))
        {
            self.send_close(connection, session);
        }
        self.forget_session(who, slot);
    }

    fn forget_session(&mut self, who: usize, slot: SessionId) {
        let Some(driver) = self.sidecars[who].drivers.get_mut(&slot) else { return };
        driver.session = None;
        driver.last_try_until = None;
        let connection = driver.connection;
        if let Some(connection) = connection {
            // Nothing that the engine sends from here on is carried.
            self.connections[connection].welcomed = false;
        }
        self.feed(who, slot, [Event::Expired]);
        if let Some(connection) = connection {
            self.disconnect(connection);
        }
    }

    fn welcomed(&self, who: usize, slot: SessionId) -> Option<usize> {
        self.sidecars[who].drivers.get(&slot)?.connection.filter(|connection| self.connections[*connection].welcomed)
    }

    pub fn request(&mut self, who: usize, slot: SessionId, id: RequestId, request: Request) {
        if let Some(connection) = self.welcomed(who, slot) {
            self.send_up(connection, move |world| world.receive(connection, id, request));
        }
    }

    /// A watch whose request has not been answered yet is not the driver's to remove.
    pub fn unwatch(&mut self, who: usize, slot: SessionId, id: RequestId) {
        let Some(connection) = self.welcomed(who, slot) else { return };
        let Connection { inbox, peer, .. } = &mut self.connections[connection];
        if !inbox.iter().any(|(_, packet)| matches!(packet, Packet::Event(Event::Reply(of, _)) if *of == id)) {
            peer.watches.retain(|watch| watch.id != id);
            peer.tree_watches.retain(|watch| watch.id != id);
        }
    }

    pub fn close_session(&mut self, who: usize, slot: SessionId) {
        let welcomed = self.welcomed(who, slot);
        let Some(driver) = self.sidecars[who].drivers.remove(&slot) else { return };
        driver.connection.into_iter().for_each(|connection| self.connections[connection].live = false);
        if let (Some(connection), Some(session)) = (welcomed, driver.session) {
            self.send_close(connection, session);
        }
    }

    fn send_close(&mut self, connection: usize, session: u64) {
        let server = self.connections[connection].server;
        self.send_up(connection, move |world| {
            world.send_to_leader(server, move |world| world.end_session(session, Cause::Request));
        });
    }
}
