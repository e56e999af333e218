//! The zklock operator. It writes what users ask for into ZooKeeper and shows what it finds there; it decides nothing
//! about who holds a lock.
//!
//! ```text
//!  every replica:  API server ─► webhook ─► inject (pure)          identity: each namespace's Secret
//!  the leader:     resources, pods ─► reconcile ◄─► ZooKeeper
//!                                         └─► labels, gates, status, Events
//! ```

#![warn(missing_docs)]

mod admission;
pub mod cleanup;
pub mod cluster;
pub mod crd;
pub mod ensemble;
mod findings;
mod http;
mod identity;
mod metrics;
pub mod names;
mod pki;
mod reconcile;
pub mod run;
pub mod settings;
