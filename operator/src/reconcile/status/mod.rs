//! Shows the queue in a lock's resource: `plan` gives the status, `events` what its change is worth, and `sync`
//! writes both.

mod events;
pub mod plan;
pub mod sync;
