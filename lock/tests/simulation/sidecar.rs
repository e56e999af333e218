//! A process that runs the real engine on a clock of its own.

use std::collections::BTreeMap;
use std::time::Duration;

use zklock_lock::engine::{Action, ClaimId, Engine, Event, Report, Request, SessionId};
use zklock_lock::node::NodeData;
use zklock_lock::{Reason, Time};

use crate::app::User;
use crate::dice::{Micros, SECOND};
use crate::driver::SessionDriver;
use crate::faults::BadLink;
use crate::ledger::Breach;
use crate::world::World;

#[derive(Clone, Copy)]
pub struct Clock {
    boot: Time,
    /// Its microseconds in a true second.
    rate: u64,
}

impl Clock {
    pub fn read(self, now: Micros) -> Time {
        self.boot + Duration::from_nanos(now * self.rate / 1000)
    }

    /// The first true moment at which it shows `time` or later.
    pub fn reaches(self, time: Time) -> Micros {
        ((time - self.boot).as_nanos() as u64 * 1000).div_ceil(self.rate)
    }
}

pub struct Sidecar {
    pub engine: Engine,
    pub clock: Clock,
    pub drivers: BTreeMap<SessionId, SessionDriver>,
    pub users: BTreeMap<ClaimId, User>,
    pub dead: bool,
    pub frozen_until: Micros,
    /// What it sends on a new connection is held up until then.
    pub cut_until: Micros,
    /// The state of its way to the servers, and until when.
    pub bad_link: Option<(BadLink, Micros)>,
    /// Every request that it has sent.
    pub sent: Vec<Request>,
    /// How many of its watches have fired.
    pub wake_ups: usize,
    pub has_lost_a_session: bool,
    alarm: Option<Micros>,
}

impl World {
    pub fn start_sidecar(&mut self) -> usize {
        let (who, drift) = (self.sidecars.len(), self.assumptions.drift_ppm);
        let any = self.dice.between(0, 2 * drift);
        let rate = SECOND - drift + self.dice.pick(&[0, 0, any, 2 * drift]);
        let clock = Clock { boot: Time::from_millis(self.dice.span(1_000_000)), rate };
        self.sidecars.push(Sidecar {
            engine: Engine::new(NodeData::new(format!("pod-{who}"), None), self.dice.roll(), clock.read(self.now)),
            clock,
            drivers: BTreeMap::new(),
            users: BTreeMap::new(),
            dead: false,
            frozen_until: 0,
            cut_until: 0,
            bad_link: None,
            sent: Vec::new(),
            wake_ups: 0,
            has_lost_a_session: false,
            alarm: None,
        });
        self.drive(who);
        who
    }

    pub fn living(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.sidecars.len()).filter(|who| !self.sidecars[*who].dead).collect::<Vec<_>>().into_iter()
    }

    /// Runs `step` in a sidecar at `at` or, if it is frozen then, in any order with the rest once it wakes.
    pub fn when_awake(&mut self, who: usize, at: Micros, step: impl FnOnce(&mut World) + 'static) {
        self.at(at, move |world| match world.sidecars[who] {
            Sidecar { dead: true, .. } => {}
            Sidecar { frozen_until, .. } if frozen_until > world.now => {
                let at = frozen_until + world.dice.between(0, 200);
                world.when_awake(who, at, step);
            }
            _ => step(world),
        });
    }

    pub fn feed(&mut self, who: usize, slot: SessionId, events: impl IntoIterator<Item = Event>) {
        let now = self.sidecars[who].clock.read(self.now);
        for event in events {
            trace!(self, "pod-{who} {slot:?} hears {event:?}");
            if matches!(event, Event::Fired { .. } | Event::Created(_)) {
                self.sidecars[who].wake_ups += 1;
            }
            self.sidecars[who].engine.handle_event(slot, event, now);
        }
        self.drive(who);
    }

    /// Calls into the engine, then advances it and carries out its actions.
    pub fn call<T>(&mut self, who: usize, call: impl FnOnce(&mut Engine, Time) -> T) -> T {
        let Sidecar { engine, clock, .. } = &mut self.sidecars[who];
        let result = call(engine, clock.read(self.now));
        self.drive(who);
        result
    }

    fn drive(&mut self, who: usize) {
        let Sidecar { engine, clock, .. } = &mut self.sidecars[who];
        let (clock, now) = (*clock, clock.read(self.now));
        engine.advance(now);
        let (actions, deadline) = (engine.take_actions(), engine.deadline());
        actions.into_iter().for_each(|action| self.act(who, action));
        let Some(at) = deadline.map(|deadline| clock.reaches(deadline)) else { return };
        if at <= self.now {
            self.ledger.breach(Breach::Spin, self.now, format!("pod-{who} asks to be woken in the past"));
        } else if self.sidecars[who].alarm.is_none_or(|alarm| at < alarm) {
            self.sidecars[who].alarm = Some(at);
            self.when_awake(who, at, move |world| {
                if world.sidecars[who].alarm.take_if(|alarm| *alarm == at).is_some() {
                    world.drive(who);
                }
            });
        }
    }

    fn act(&mut self, who: usize, action: Action) {
        trace!(self, "pod-{who} does {action:?}");
        match action {
            Action::Open(slot, timeout) => {
                self.sidecars[who].drivers.insert(slot, SessionDriver::new(timeout));
                self.connect(who, slot);
            }
            Action::Close(slot) => self.close_session(who, slot),
            Action::Abandon(slot) => self.when_awake(who, self.now, move |world| world.abandon_session(who, slot)),
            Action::Send(slot, id, request) => {
                self.sidecars[who].sent.push(request.clone());
                self.request(who, slot, id, request);
            }
            Action::Unwatch(slot, id) => self.unwatch(who, slot, id),
            Action::ReadFloor => {
                self.tally.add("a refusal of old data");
                self.sidecars[who].engine.set_floor(self.floor.filter(|_| self.assumptions.gives_floor));
            }
            Action::Changed(claim) => self.when_awake(who, self.now, move |world| world.notice(who, claim)),
            Action::Report(Report::Granted { lock, token, .. }) => {
                let lock = self.locks.iter().position(|known| known.path == lock).expect("a simulated lock");
                self.tally.add(self.locks[lock].layout);
                self.ledger.granted(lock, token, self.now);
            }
            Action::Report(Report::Ended { reason, .. }) => {
                self.tally.add_ending(reason);
                if self.climate.faultless && matches!(reason, Reason::LeaseLapsed | Reason::SessionExpired) {
                    self.ledger.breach(Breach::NeedlessLoss, self.now, format!("pod-{who}: {reason} with no fault"));
                }
            }
            Action::Report(Report::TookOver { .. }) => self.tally.add("a takeover that is reported"),
            Action::Report(Report::SessionLost) => self.sidecars[who].has_lost_a_session = true,
        }
    }
}
