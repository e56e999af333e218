//! What a claim works on.

use crate::engine::connection::Connection;
use crate::engine::queue_watch::QueueWatches;

/// The parts of its session that a claim changes.
pub struct Context<'a> {
    pub connection: &'a mut Connection,
    pub queues: &'a mut QueueWatches,
}
