//! Deleting the nodes of our session that no claim needs, however many tries it takes.
//!
//! One is left by a create whose reply was lost, comes back from a backup, or is a semaphore's mutex that has served its
//! purpose. If the connection breaks before it is deleted, the sweep after the resume finds it again.

use super::connection::{Connection, ReplyTo};
use super::protocol::{Fault, Op, Reply, Request};
use crate::Time;
use crate::path::is_renewal;

/// A node that ZooKeeper keeps refusing to delete, say after its ACL changed, would block its queue for good. After
/// this many refusals the session is abandoned.
pub const MOST_REFUSALS: u32 = 5;

pub fn delete(path: String, connection: &mut Connection) {
    send_delete(path, 0, connection);
}

fn send_delete(path: String, refusals: u32, connection: &mut Connection) {
    connection.expects_leftovers = true;
    connection.send(ReplyTo::Leftover { path: path.clone(), refusals }, Request::Write(vec![Op::Delete(path)]));
}

/// The leftovers whose delete must wait.
#[derive(Default)]
pub struct Pending {
    /// Each with how often its delete was refused.
    nodes: Vec<(String, u32)>,
    /// After a sign of loss none is deleted before this. A node that old data has brought back may be all that keeps a
    /// waiter from a lock that was promised since, to a reader that it was downgraded to or to someone else.
    pub not_before: Time,
}

impl Pending {
    /// Takes what a sweep has found.
    pub fn found(&mut self, nodes: impl IntoIterator<Item = String>, connection: &mut Connection) {
        self.nodes = nodes.into_iter().map(|path| (path, 0)).collect();
        connection.expects_leftovers = !self.nodes.is_empty();
        // A node that is to stay must not be taken over meanwhile.
        for (path, _) in self.nodes.extract_if(.., |(path, _)| is_renewal(path)) {
            delete(path, connection);
        }
        self.retry(connection);
    }

    /// The next sweep finds them again, if the session lives on.
    pub fn disconnected(&mut self) {
        self.nodes.clear();
    }

    pub fn handle_reply(&mut self, path: String, refusals: u32, reply: &Reply, connection: &mut Connection) {
        match reply {
            Reply::Written(_) | Reply::Failed(_, Fault::NoNode) => {}
            _ if refusals + 1 >= MOST_REFUSALS => connection.abandon_session(),
            _ => self.nodes.push((path, refusals + 1)),
        }
    }

    pub fn retry(&mut self, connection: &mut Connection) {
        if connection.now < self.not_before {
            return;
        }
        for (path, refusals) in self.nodes.drain(..) {
            send_delete(path, refusals, connection);
        }
    }
}
