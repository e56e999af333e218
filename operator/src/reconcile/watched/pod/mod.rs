//! A labelled pod: `read` turns its `fields` into the `summary` that plans look at, and `patch` changes what it shows.

mod fields;
mod gated;
mod patch;
mod read;
mod summary;

pub use fields::{Exit, WatchedPod};
pub use gated::GatedPod;
pub use patch::condition_patch;
#[cfg(test)]
pub use summary::{DeletionCost, Gate};
pub use summary::{Pod, PodFacts, Role, Sidecar, UidLabel, WrappedContainer};
