//! Keeps history from running backwards, and a copy of the cluster from writing.
//!
//! The operator writes a witness in ZooKeeper, and remembers that write in its Secret. Each new session compares them.
//!
//! ```text
//!  examine ─┬─ another cluster's witness, or another key's locks ─► refused
//!     ▲     ├─ behind ─► renew ─┬─ the root cannot be replaced ───► refused, with the locks closed
//!     │     │                   └─ a new root ─┐
//!     │     └─ current ─► remember ─► follow   │
//!     └────────────────────────────────────────┘
//! ```
//!
//! `plan` decides what is behind, `sync` examines and follows, and `renew` replaces the root.

mod plan;
mod renew;
mod sync;

pub use sync::{Attested, History};
