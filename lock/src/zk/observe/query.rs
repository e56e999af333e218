//! What anyone may ask about a lock, or of its holders, without contending.

use std::sync::Arc;

use zookeeper_client::{Client, Error};

use super::changes::{Afford, Lister};
use super::contender::Contender;
use super::snapshot::{QueueReader, Snapshot};
use crate::engine::Point;
use crate::node::{Family, NodeData, REVOKE};
use crate::zk::errors::failed;
use crate::zk::store::Store;
use crate::zk::zxid;
use crate::{Definition, LockPath, Problem, Reason, Token, definition};

/// The most contenders' data that one answer carries.
pub const DATA_BUDGET: usize = 4 << 20;

/// What to read of a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    /// The holders and the waiters. It writes nothing.
    Queue,
    /// The holders, as this client's server sees them.
    Holders,
    /// The holders, as of some moment after the question was asked. It goes through the quorum.
    ConfirmedHolders,
}

/// One reading of a queue, which can serve all who asked before it began.
#[derive(Debug)]
pub struct Answer {
    /// What was read.
    pub snapshot: Snapshot,
    /// How many names the server had to list, which is most of what the answer cost.
    pub listed: usize,
    /// The write that it was read behind, if it went through the quorum.
    pub(in crate::zk) confirmed_at: Option<Point>,
    pub(in crate::zk) definition: Definition,
    lock: LockPath,
    family: Family,
}

/// Reads the queue of `key`, or the lock's own, for as long as `afford` accepts the bytes that the read has come to keep.
pub async fn ask<'a>(
    client: &'a Client,
    lock: &LockPath,
    key: Option<&str>,
    question: Question,
    afford: Afford<'a>,
) -> Result<Answer, Problem> {
    let mut zxid = None;
    match question {
        Question::Queue => client.sync("/").await.map_err(failed("/"))?,
        Question::Holders => {}
        Question::ConfirmedHolders => zxid = Some(catch_up_with_quorum(client, lock).await?),
    }
    let store = Store::new(client.clone());
    let (Some(stored), Some(epoch)) = futures::try_join!(store.read(lock), store.epoch())? else {
        return Err(definition::not_found(lock));
    };
    // The write found the lock under a root that has gone since.
    if zxid.is_some_and(|zxid| zxid < epoch.czxid) {
        return Err(definition::not_found(lock));
    }
    let (definition, confirmed_at) = (stored.definition?, zxid.map(|zxid| Point { epoch, zxid }));
    let mut reader = QueueReader::new(lock, &definition, key, epoch).with_data(DATA_BUDGET);
    if question != Question::Queue {
        reader = reader.holders_only();
    }
    let mut lister = Lister::new(client, None, Some(afford));
    let snapshot = reader.snapshot(&mut lister).await?;
    Ok(Answer {
        snapshot,
        listed: lister.listed,
        confirmed_at,
        definition,
        lock: lock.clone(),
        family: reader.queue().family,
    })
}

/// A deposed leader answers a sync. Only a write shows that our server has all that a quorum has accepted.
async fn catch_up_with_quorum(client: &Client, lock: &LockPath) -> Result<i64, Problem> {
    match zxid::take(client, lock.definition()).await {
        Ok(zxid) => Ok(zxid),
        Err(Error::NoNode) => Err(definition::not_found(lock)),
        Err(error) => Err(failed(lock.definition())(error)),
    }
}

impl Answer {
    /// The holder with this token, or `StaleToken`.
    pub fn holder(&self, token: Token) -> Result<Arc<Contender>, Problem> {
        match self.snapshot.holders.iter().find(|holder| holder.token == token) {
            Some(holder) if token != Token::UNKNOWN => Ok(holder.clone()),
            _ => Err(self.stale(token)),
        }
    }

    /// Asks the holder with this token to drain and release. It deletes nothing.
    pub async fn revoke(&self, client: &Client, token: Token) -> Result<Arc<Contender>, Problem> {
        let holder = self.holder(token)?;
        if let Some(why) = why_not_revocable(self.family, &holder) {
            return Err(Reason::NotRevocable.because(why));
        }
        match write_revocation(client, &holder).await {
            Ok(()) => Ok(holder),
            Err(Error::NoNode) => Err(self.stale(token)),
            Err(error) => Err(failed(&holder.path)(error)),
        }
    }

    fn stale(&self, token: Token) -> Problem {
        Reason::StaleToken.because(format!("no grant of {} with that key has token {token} now", self.lock))
    }
}

fn why_not_revocable(family: Family, holder: &Contender) -> Option<&'static str> {
    match family {
        Family::Latch => {
            Some("writing to a LeaderLatch node would strand the latch behind it: use step-down on its sidecar")
        }
        Family::Kazoo if holder.foreign => Some("Kazoo's locks cannot be revoked: stop that program"),
        Family::Lease if holder.foreign => Some("Curator's semaphore leases cannot be revoked: stop that program"),
        _ => None,
    }
}

/// Our own znodes keep their data, and Curator's get the word that it looks for.
async fn write_revocation(client: &Client, holder: &Contender) -> Result<(), Error> {
    let (bytes, _) = client.get_data(&holder.path).await?;
    let data = match NodeData::decode(&bytes) {
        Some(stored) if !holder.foreign => NodeData { revoked: true, ..stored }.encode(),
        _ => REVOKE.into(),
    };
    client.set_data(&holder.path, &data, None).await?;
    Ok(())
}
