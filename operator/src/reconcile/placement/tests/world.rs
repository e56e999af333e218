//! A queue whose contenders obey ranges as sidecars do, under a planner and a virtual clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::Value;
use zklock_lock::{Handover as Range, Token};

use super::super::entrant::{Entrant, Kind};
use super::super::planner::{Planner, Wishes};
use super::super::rank::{Match, Rank, Unfit};
use crate::crd::Placement;
use crate::reconcile::watched::pod::Application;
use crate::reconcile::watched::trial_order::TrialOrder;

#[derive(Clone, Debug)]
pub struct Member {
    /// Its UID too.
    pub name: String,
    pub kind: Kind,
    pub rank: Rank,
    pub unfit: Option<Unfit>,
    pub application: Option<Application>,
    pub restarts: u32,
    /// It hears of no range.
    pub frozen: bool,
}

impl Member {
    /// Names that start with A match the first preference, and with B the second. F is foreign, and H is on demand.
    /// R is a reader.
    pub fn named(name: &str) -> Member {
        let (kind, preference) = match &name[..1] {
            "A" => (Kind::Standing, Match::Entry(0)),
            "B" => (Kind::Standing, Match::Entry(1)),
            "F" | "R" => (Kind::Fixed, Match::None),
            "H" => (Kind::Passing, Match::None),
            _ => (Kind::Standing, Match::None),
        };
        let rank = Rank { cordoned: false, preference };
        let application = (!name.starts_with(['F', 'H'])).then_some(Application::Running);
        Member { name: name.into(), kind, rank, unfit: None, application, restarts: 0, frozen: false }
    }
}

pub struct World {
    pub planner: Planner,
    pub placement: Option<Placement>,
    pub trial: Option<TrialOrder>,
    pub is_user_moving: bool,
    pub permits: usize,
    pub queue: Vec<(Token, Member)>,
    pub written: Option<Range>,
    pub writes: usize,
    /// By name, how often each went to the back.
    pub sent_back: BTreeMap<String, usize>,
    /// The holders that placement drained.
    pub drained: Vec<Member>,
    now: Instant,
    pub recheck_at: Option<Instant>,
    last_token: i64,
}

impl World {
    /// `fields` are those of the placement besides `prefer`, which has two entries.
    pub fn new(mut fields: Value, names: &str) -> World {
        fields["prefer"] = serde_json::json!([{"nodeLabels": {"zone": "a"}}, {"podLabels": {"tier": "fast"}}]);
        let mut world = World {
            planner: Planner::default(),
            placement: serde_json::from_value(fields).unwrap(),
            trial: None,
            is_user_moving: false,
            permits: 1,
            queue: Vec::new(),
            written: None,
            writes: 0,
            sent_back: BTreeMap::new(),
            drained: Vec::new(),
            now: Instant::now(),
            recheck_at: None,
            last_token: 0,
        };
        for name in names.split_whitespace() {
            world.add(Member::named(name));
        }
        world
    }

    pub fn add(&mut self, member: Member) {
        self.last_token += 10;
        self.queue.push((Token(self.last_token), member));
    }

    pub fn join(&mut self, name: &str) -> String {
        self.add(Member::named(name));
        self.settle()
    }

    pub fn leave(&mut self, name: &str) -> String {
        self.queue.retain(|(_, member)| member.name != name);
        self.settle()
    }

    pub fn member(&mut self, name: &str) -> &mut Member {
        &mut self.queue.iter_mut().find(|(_, member)| member.name == name).unwrap().1
    }

    /// A user's transfer, from the first holder.
    pub fn transfer(&mut self, to: &str) -> String {
        let (target, _) = self.queue.iter().find(|(_, member)| member.name == to).unwrap();
        let range = Range { first: self.queue[0].0, last: Token(target.0 - 1) };
        self.is_user_moving = true;
        self.settle();
        self.written = Some(range);
        self.is_user_moving = false;
        self.obey(range);
        self.settle()
    }

    /// Lets time pass. As in the operator, the planner runs only when it has asked to.
    pub fn wait(&mut self, seconds: u64) -> String {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(at) = self.recheck_at.filter(|at| *at <= end) {
            assert!(at > self.now, "the planner would spin");
            self.now = at;
            self.settle();
        }
        self.now = end;
        self.order()
    }

    /// Runs the planner until it writes nothing, and gives the order then.
    pub fn settle(&mut self) -> String {
        for _ in 0..1000 {
            let Some(range) = self.decide() else { return self.order() };
            self.written = Some(range);
            self.writes += 1;
            assert_eq!(self.decide(), None, "a range was replaced before anyone could obey it");
            let holders = self.queue.iter().take(self.permits);
            let drained = holders.filter(|(token, _)| (range.first..=range.last).contains(token));
            self.drained.extend(drained.map(|(_, member)| member.clone()));
            self.obey(range);
        }
        panic!("the planner never stops writing");
    }

    pub fn order(&self) -> String {
        self.queue.iter().map(|(_, member)| member.name.as_str()).collect::<Vec<_>>().join(" ")
    }

    /// The reasons for the holder and for the next in line.
    pub fn reasons(&self) -> [&str; 2] {
        let status = &self.planner.status;
        [&status.holder, &status.next].map(|each| each.as_ref().map_or("", |each| each.reason.as_str()))
    }

    /// Those who go together rejoin in the worst order there is.
    pub fn obey(&mut self, range: Range) {
        let goes = |(token, member): &mut (Token, Member)| (range.first..=range.last).contains(token) && !member.frozen;
        let going: Vec<_> = self.queue.extract_if(.., goes).collect();
        for (_, member) in going.into_iter().rev() {
            let is_down = member.application > Some(Application::Running);
            assert!(member.kind != Kind::Fixed || is_down, "a range took in {}", member.name);
            *self.sent_back.entry(member.name.clone()).or_default() += 1;
            self.add(member);
        }
    }

    pub fn decide(&mut self) -> Option<Range> {
        let mut queue = Vec::new();
        for (place, (token, member)) in self.queue.iter().enumerate() {
            queue.push(Entrant {
                name: &member.name,
                uid: (!member.name.starts_with('F')).then_some(&member.name),
                token: *token,
                holds: place < self.permits,
                kind: member.kind,
                rank: if self.placement.is_some() { member.rank } else { Rank::default() },
                unfit: member.unfit,
                application: member.application,
                restarts: member.restarts,
                uptime: None,
                arrival: *token,
                waited: Duration::ZERO,
                handed_over: false,
            });
        }
        let wishes = Wishes {
            placement: self.placement.as_ref(),
            trial: self.trial.as_ref(),
            is_user_moving: self.is_user_moving,
        };
        let decision = self.planner.decide(&wishes, &mut queue, self.written, self.now);
        self.recheck_at = decision.recheck_at;
        decision.step.map(|step| step.range)
    }
}
