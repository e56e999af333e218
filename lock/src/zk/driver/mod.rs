//! The engine's I/O: its clock, its sessions and its requests.
//!
//! ```text
//!  Locks ── commands ──► SessionDriver ── requests ──► Exchange ──► Connection ──► server
//!        ◄── events ────  (one for each session)                        ▲
//!                              └── when there is none ──► Dialer ───────┘
//! ```

mod exchange;
mod locks;
mod requests;
mod session_driver;
#[cfg(test)]
mod tests;

pub use locks::{Claim, Locks};
