//! What anyone may ask about a lock, or of its holders, without contending.

use std::sync::Arc;

use zookeeper_client::{Client, Error};

use super::{Contender, Store, Survey, Surveyor, failed};
use crate::node::{Family, Label, REVOKE};
use crate::{LockPath, Problem, Reason, Token, definition};

/// The most contenders' data that one answer carries.
pub const DATA_BUDGET: usize = 4 << 20;

async fn surveyor(client: &Client, lock: &LockPath, key: Option<&str>) -> Result<Surveyor, Problem> {
    let store = Store::new(client.clone());
    let (Some(stored), Some(epoch)) = futures::try_join!(store.read(lock), store.epoch())? else {
        return Err(definition::not_found(lock));
    };
    Ok(Surveyor::new(lock, &stored.definition?, key, epoch).with_data(DATA_BUDGET))
}

/// The holders and the waiters. It writes nothing.
pub async fn queue(client: &Client, lock: &LockPath, key: Option<&str>) -> Result<Survey, Problem> {
    client.sync("/").await.map_err(failed("/"))?;
    surveyor(client, lock, key).await?.read(client).await
}

/// As this client's server sees them.
pub async fn holders(client: &Client, lock: &LockPath, key: Option<&str>) -> Result<Vec<Arc<Contender>>, Problem> {
    Ok(surveyor(client, lock, key).await?.holders_only().read(client).await?.holders)
}

/// The holder with this token, as of some moment after the call began.
pub async fn verify(
    client: &Client,
    lock: &LockPath,
    key: Option<&str>,
    token: Token,
) -> Result<Arc<Contender>, Problem> {
    Ok(standing(client, lock, key, token).await?.0)
}

async fn standing(
    client: &Client,
    lock: &LockPath,
    key: Option<&str>,
    token: Token,
) -> Result<(Arc<Contender>, Family), Problem> {
    // A deposed leader answers a sync. Only a write shows that our server has all that a quorum has accepted.
    let mut barrier = client.new_multi_writer();
    barrier.add_check_version(lock.definition(), -1).map_err(failed(lock.definition()))?;
    match barrier.commit().await.map_err(Error::from) {
        Err(Error::NoNode) => return Err(definition::not_found(lock)),
        other => drop(other.map_err(failed(lock.definition()))?),
    }
    let mut surveyor = surveyor(client, lock, key).await?.holders_only();
    let holder = surveyor
        .read(client)
        .await?
        .holders
        .into_iter()
        .find(|holder| holder.token == token && token != Token::UNKNOWN);
    Ok((holder.ok_or_else(|| stale(lock, token))?, surveyor.queue().family))
}

fn stale(lock: &LockPath, token: Token) -> Problem {
    Reason::StaleToken.because(format!("no grant of {lock} with that key has token {token} now"))
}

/// Asks the holder with this token to drain and release. It deletes nothing.
pub async fn revoke(
    client: &Client,
    lock: &LockPath,
    key: Option<&str>,
    token: Token,
) -> Result<Arc<Contender>, Problem> {
    let (holder, family) = standing(client, lock, key, token).await?;
    let refusal = match (family, holder.foreign) {
        (Family::Latch, _) => {
            "writing to a LeaderLatch node would strand the latch behind it: use step-down on its sidecar"
        }
        (Family::Kazoo, true) => "Kazoo's locks cannot be revoked: stop that program",
        (Family::Lease, true) => "Curator's semaphore leases cannot be revoked: stop that program",
        _ => "",
    };
    if !refusal.is_empty() {
        return Err(Reason::NotRevocable.because(refusal));
    }
    let write = async {
        let label = Label::decode(&client.get_data(&holder.path).await?.0).filter(|_| !holder.foreign);
        let data = label.map_or(REVOKE.into(), |label| Label { revoked: true, ..label }.encode());
        client.set_data(&holder.path, &data, None).await
    };
    match write.await {
        Ok(_) => Ok(holder),
        Err(Error::NoNode) => Err(stale(lock, token)),
        Err(error) => Err(failed(&holder.path)(error)),
    }
}
