//! Puts a step's range in the definition, on condition that the queue is still as it was planned for.

use zklock_lock::zk::Snapshot;
use zklock_lock::{Definition, LockPath, Problem, Token};
use zookeeper_client::{Client, Error};

use super::plan::Step;
use crate::reconcile::session::request_failed;

const ANY_VERSION: i32 = -1;
/// Keeps the transaction far below ZooKeeper's limit of 1 MB.
const MOST_HOLDERS_CHECKED: usize = 1000;

/// Writes nothing if the definition has changed, or a holder or the target has left. Each of those fires a watch.
///
/// So a range that was meant for a waiter cannot drain it as a new holder: it hears of the range before it hears of a
/// release that follows it.
pub async fn write(
    client: &Client,
    lock: &LockPath,
    stored: &Definition,
    snapshot: &Snapshot,
    step: Step,
) -> Result<(), Problem> {
    let commit = async {
        let (bytes, stat) = client.get_data(lock.definition()).await?;
        if Definition::decode(lock, &bytes).ok().as_ref() != Some(stored) {
            return Ok(());
        }
        let mut writer = client.new_multi_writer();
        // A check needs the right to read the znode.
        let holders = snapshot.holders.iter().filter(|holder| holder.token != Token::UNKNOWN);
        let target = snapshot.waiters.iter().find(|waiter| waiter.token == step.target);
        for contender in holders.take(MOST_HOLDERS_CHECKED).chain(target) {
            writer.add_check_version(&contender.path, ANY_VERSION)?;
        }
        let next = Definition { handover: Some(step.range), ..stored.clone() };
        writer.add_set_data(lock.definition(), &next.encode(), Some(stat.version))?;
        writer.commit().await?;
        Ok(())
    };
    match commit.await {
        Ok(()) | Err(Error::NoNode | Error::BadVersion) => Ok(()),
        Err(error) => Err(request_failed(error)),
    }
}
