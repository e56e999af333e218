//! The zklock operator. It writes what users ask for into ZooKeeper and mirrors what it finds there; it decides nothing
//! about who holds a lock.
//!
//! ```text
//!  every replica:  API server ─► webhook ─► inject (pure)          identity: each namespace's Secret
//!  the leader:     resources, pods ─► reconcile ◄─► ZooKeeper
//!                                         └─► labels, gates, status, Events
//! ```

mod api;
pub mod cleanup;
pub mod crd;
mod election;
mod http;
mod identity;
mod inject;
mod metrics;
pub mod names;
mod reconcile;
pub mod run;
pub mod settings;
mod webhook;
