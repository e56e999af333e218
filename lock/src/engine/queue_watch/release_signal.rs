//! How a waiter from further back learns, without a read, that the predecessor which has just left was the holder.
//!
//! A deletion does not say whether its node held or gave up. So a holder makes a node named after its own, and deletes
//! it again, in the transaction of its release. No listing ever shows that node, but its successor watches for it:
//!
//! ```text
//!  the release:     create NAME-released    delete NAME-released    delete NAME
//!  the successor:   all ahead have gone                             granted
//! ```
//!
//! The signal says what the directory's hint says. A waiter that gets none reads the queue.

use super::known_nodes::{NodeKey, Tracking};
use super::members::Waiter;
use super::watch::QueueWatch;
use crate::engine::connection::Connection;
use crate::engine::protocol::{Request, RequestId};
use crate::node::NodeId;
use crate::queue::Queue;

/// The path of the node that signals this one's release.
pub fn release_signal(queue: &Queue, holder: &NodeKey) -> String {
    queue.child(&format!("{}-released", holder.name))
}

impl QueueWatch {
    /// Watches for the signal of the waiter's predecessor, unless that one's deletion would tell enough.
    pub(super) fn watch_for_signal(&mut self, waiter: &Waiter, connection: &mut Connection) {
        let Some(predecessor) = self.signalling_predecessor(waiter) else {
            self.unwatch_signal(connection);
            return;
        };
        if self.reads.signal.as_ref().is_some_and(|(_, watched)| *watched == predecessor) {
            return;
        }
        self.unwatch_signal(connection);
        let request = Request::Stat { path: release_signal(&self.queue, &predecessor), watch: true };
        self.reads.signal = Some((connection.send(self.reply_to.clone(), request), predecessor));
    }

    fn signalling_predecessor(&self, waiter: &Waiter) -> Option<NodeKey> {
        if waiter.blockers == 1 || !self.has_hints_for(waiter) {
            return None;
        }
        let (predecessor, tracking) = self.nodes.blockers(&waiter.node).next()?;
        let is_foreign = NodeId::of(&predecessor.name).is_none();
        if is_foreign || matches!(tracking, Tracking::Own(_)) { None } else { Some(predecessor.clone()) }
    }

    pub(super) fn unwatch_signal(&mut self, connection: &mut Connection) {
        if let Some((id, _)) = self.reads.signal.take() {
            connection.cancel(id);
        }
    }

    /// The predecessor itself goes on blocking until its own watch fires.
    pub(super) fn handle_signal(&mut self, id: RequestId, connection: &mut Connection) {
        if let Some((_, holder)) = self.reads.signal.take_if(|(watch, _)| *watch == id) {
            self.nodes.remove_ahead_of(&holder, connection);
        }
    }
}
