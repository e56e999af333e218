//! Shows on each pod whether it holds: the role label, the readiness gate `held` and the deletion cost.
//!
//! ```text
//!  View, pods ─► plan ─► sync ─► the old holder's patch, the new holder's, and then the standbys'
//!  a pod that has lost its lock label, or an uninstall ─► removal
//! ```

pub mod plan;
pub mod removal;
pub mod sync;
