mod changes;
mod contender;
pub mod query;
pub mod ready;
mod snapshot;

pub use changes::Changes;
pub use contender::Contender;
pub use snapshot::{QueueReader, Snapshot};
