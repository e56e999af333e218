//! ZooKeeper locks whose every grant is a deadline.
//!
//! ```text
//!  caller ─► zk::Locks ── events, now ──► engine::Engine (no I/O, no clock)
//!               │      ◄── actions ─────      │ definition, node, queue, lease, token
//!               ▼
//!           ZooKeeper ◄── zk::Store (definitions), zk::QueueReader (who holds, who waits)
//! ```
//!
//! [`engine`] follows one grant from start to end, and [`lease`] and [`takeover`] prove why a promise is safe.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use zklock_lock::engine::{ClaimSpec, Promisee, State};
//! use zklock_lock::node::NodeData;
//! use zklock_lock::zk::{Ensemble, Locks};
//! use zklock_lock::{LockPath, Problem, Time, Token};
//!
//! /// Must be done by the deadline, and pass the token to whatever it writes to.
//! async fn work(token: Token, deadline: Time) {}
//!
//! async fn work_once_under_the_lock() -> Result<(), Problem> {
//!     let ensemble = Ensemble::new("zk-0:2181,zk-1:2181,zk-2:2181", None)?;
//!     let locks = Locks::start(ensemble, NodeData::new("worker-1".into(), None), |_report| ());
//!
//!     // The lock must be defined: by the operator, `zklock define` or `zk::Store`.
//!     let lock = LockPath::new("default", "scheduler")?;
//!     let claim = locks.claim(ClaimSpec::new(lock), None);
//!     claim.until(|view| view.state == State::Held).await;
//!
//!     // `Held` promises nothing. Only a promise does, and only until it ends.
//!     if let Some((view, Some(deadline))) = claim.promise(Promisee::Reader(1), Duration::from_secs(2)) {
//!         work(view.token.expect("a grant has one"), deadline).await;
//!         claim.hand_back(1);
//!     }
//!     claim.close();
//!     Ok(())
//! }
//! ```

#![warn(missing_docs)]

pub mod acl;
pub mod definition;
pub mod duration;
pub mod engine;
pub mod lease;
pub mod mark;
pub mod node;
pub mod path;
pub mod queue;
mod reason;
pub mod takeover;
mod time;
mod token;
pub mod zk;

pub use definition::{Definition, Handover, Interop, Mode, Phase, Recipe};
pub use node::Access;
pub use path::LockPath;
pub use reason::{Problem, Reason};
pub use time::Time;
pub use token::{Epoch, Token};
