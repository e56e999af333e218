//! Everything that talks to ZooKeeper.
//!
//! ```text
//!  Locks ── commands ──► SessionDriver ── requests ──► Exchange ──► Connection ──► server
//!        ◄── events ────  (one for each session)                        ▲
//!                              └── when there is none ──► Dialer ───────┘
//! ```
//!
//! [`Locks`] contends. [`Store`] writes definitions, and [`QueueReader`] and [`query`] only look on. Those three take a
//! plain [`Client`], from [`Ensemble::connect`] or from [`Locks::client`].

mod acls;
mod connect;
mod driver;
mod errors;
mod observe;
mod store;

pub use connect::{Credentials, Ensemble, is_server_too_old};
pub use driver::{Claim, Locks};
pub use observe::{Changes, Contender, QueueReader, Snapshot, query, ready};
pub use store::{Applied, Store, Stored};
pub use zookeeper_client::Client;
