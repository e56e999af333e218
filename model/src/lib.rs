//! The lease, the takeover and the tokens of one exclusive lock with three contenders, as a model for Stateright.
//! `README.md` says which searches are run.
//!
//! | Here | Stands for |
//! |---|---|
//! | `session::Lease` | `lock/src/lease.rs` |
//! | `session::Servers` | ZooKeeper's way with touches, pings, expiry and elections |
//! | `contender` | The rounds of `lock/src/engine/session/`, `engine/renewals.rs`, and a claim's grant and promises |
//! | `tree` | The queue, the renewal nodes, and `lock/src/token.rs` |
//! | `steps`, `world` | All that may happen. `Read` and `TakeOver` are `engine/queue_watch/takeovers.rs`. |
//! | `setup` | The formulas for times, as in `lock/src/takeover.rs`, and each premise that a search can do without |
//!
//! Time passes in whole units, on the servers' clock. Every timer counts down, so the states are finite though a run
//! has no end. A sidecar's timer lasts up to one unit more or less than it should, which stands for 1%.
//!
//! A sidecar here is freer than a real one, which keeps to a schedule: it may send any request, reconnect or release at
//! any time. Joining, releasing, reading, connecting and the takeover's transaction are one step each. Their delays are
//! the step put off, and a lost reply to a join is a waiter that leaves.
//!
//! It shares no code with the engine, and leaves out:
//!
//! - other modes, `lockDelay`, grace, the release's signal and hint, and changes of definition;
//! - a second request in flight, a second round awaiting its proof, and a request that outlives its connection;
//! - a touch that a follower loses, and the 20 ms for an answer in transit;
//! - drift in the ping gap: a fast clock shortens it, which is the same as a ping that is later by as much;
//! - clocks that stand still, read-only servers and local sessions;
//! - the checks for old data, so that a restored backup is always one that nobody has a sign of.

mod contender;
mod session;
mod setup;
mod steps;
mod tree;
mod world;

use stateright::{Model, Property};

use contender::Phase;
pub use setup::{Premise, Setup, Sidecar};
use steps::Step;
use world::{Event, World};

pub const ONE_PROMISE: &str = "no two promises run at once";
pub const TOKENS_RISE: &str = "tokens rise";

/// A search of `setup` for a breach of one property, or of any.
pub struct Search {
    pub setup: Setup,
    pub only: Option<&'static str>,
}

fn holders(world: &World) -> impl Iterator<Item = usize> {
    (0..3).filter(|&who| world.contenders[who].phase == Phase::Holding)
}

impl Model for Search {
    type State = World;
    type Action = Step;

    fn init_states(&self) -> Vec<World> {
        vec![World::new(&self.setup)]
    }

    fn actions(&self, world: &World, steps: &mut Vec<Step>) {
        world.steps(&self.setup, steps);
    }

    fn next_state(&self, world: &World, step: Step) -> Option<World> {
        world.after(&self.setup, step).filter(|next| next != world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut all = vec![
            Property::always(ONE_PROMISE, |_, world| holders(world).count() <= 1),
            Property::always(TOKENS_RISE, |_, world: &World| world.event != Some(Event::TokenFell)),
            Property::always("a node outlives its promises, unless the data is lost", |_, world: &World| {
                world.data_was_lost || holders(world).all(|who| world.tree.nodes[who].is_some())
            }),
            Property::sometimes("the first holds", |_, world| holders(world).eq([0])),
            Property::sometimes("the second holds", |_, world| holders(world).eq([1])),
            Property::sometimes("the third holds", |_, world| holders(world).eq([2])),
            Property::sometimes("an election", |_, world: &World| world.event == Some(Event::Election)),
        ];
        if self.setup.sidecars.iter().any(|sidecar| sidecar.declares) {
            all.extend([
                Property::sometimes("a renewal", |_, world: &World| world.event == Some(Event::Renewal)),
                Property::sometimes("a takeover", |_, world: &World| world.event == Some(Event::Takeover)),
                Property::sometimes("a refused takeover", |_, world: &World| {
                    world.event == Some(Event::RefusedTakeover)
                }),
            ]);
        }
        if self.setup.sidecars.iter().any(|sidecar| sidecar.proves) {
            all.extend([
                Property::sometimes("an expiry", |_, world: &World| world.event == Some(Event::Expiry)),
                Property::sometimes("a deposed leader answers", |_, world: &World| {
                    world.event == Some(Event::DeposedAnswer)
                }),
            ]);
        }
        if self.setup.loses_data {
            all.push(Property::sometimes("a grant under a new root", |_, world: &World| {
                world.data_was_lost && holders(world).any(|who| world.tree.nodes[who].is_some())
            }));
        }
        all.retain(|property| self.only.is_none_or(|name| name == property.name));
        all
    }
}
