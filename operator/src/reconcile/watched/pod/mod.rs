//! A labelled pod: `read` turns its `fields` into the `summary` that plans look at, and `patch` changes what it shows.

mod fields;
mod patch;
mod proving;
mod read;
mod summary;

pub use fields::{Exit, WatchedPod};
pub use patch::condition_patch;
pub use proving::ProvingPod;
#[cfg(test)]
pub use summary::{DeletionCost, HeldGate};
pub use summary::{Pod, PodFacts, Role, Sidecar, UidLabel, WrappedContainer};
