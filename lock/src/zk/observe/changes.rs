//! Listing directories, with or without watches.

use futures::future::select_all;
use zookeeper_client::{Client, Error, OneshotWatcher};

use crate::Problem;
use crate::zk::errors::{failed, found};

/// The watches that a snapshot left. Dropping it removes them.
#[derive(Default)]
pub struct Changes(Vec<OneshotWatcher>);

impl Changes {
    /// Ends when the snapshot may be outdated, or the session is over.
    pub async fn wait(self) {
        select_all(self.0.into_iter().map(|watcher| Box::pin(watcher.changed()))).await;
    }
}

/// Makes the listings of one snapshot.
pub struct Lister<'a> {
    pub client: &'a Client,
    /// None sets no watches.
    pub changes: Option<Changes>,
    /// How many names it has been sent.
    pub listed: usize,
}

impl Lister<'_> {
    /// A missing directory is an empty one.
    pub async fn list(&mut self, dir: &str) -> Result<Vec<String>, Problem> {
        let names = match &mut self.changes {
            Some(Changes(watchers)) => list_and_watch(self.client, dir, watchers).await,
            None => found(self.client.list_children(dir).await).map(Option::unwrap_or_default),
        };
        let names = names.map_err(failed(dir))?;
        self.listed += names.len();
        Ok(names)
    }
}

async fn list_and_watch(client: &Client, dir: &str, watchers: &mut Vec<OneshotWatcher>) -> Result<Vec<String>, Error> {
    loop {
        if let Some((names, watcher)) = found(client.list_and_watch_children(dir).await)? {
            watchers.push(watcher);
            return Ok(names);
        }
        if let (None, watcher) = client.check_and_watch_stat(dir).await? {
            watchers.push(watcher);
            return Ok(Vec::new());
        }
    }
}
