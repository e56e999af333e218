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

/// Makes the listings of one snapshot, and counts its memory.
pub struct Lister<'a> {
    pub client: &'a Client,
    /// None sets no watches.
    pub changes: Option<Changes>,
    /// How many names it has been sent.
    pub listed: usize,
    afford: Option<Afford<'a>>,
    largest_listing: usize,
    contenders: usize,
}

/// Is told how many bytes a read has come to keep, and ends the read by refusing.
pub type Afford<'a> = &'a mut (dyn FnMut(usize) -> Result<(), Problem> + Send + Sync);

/// What a snapshot keeps for each name, beside the name and its path: its position, its id and its entries in lists.
const LISTED: usize = 160;

impl<'a> Lister<'a> {
    pub fn new(client: &'a Client, changes: Option<Changes>, afford: Option<Afford<'a>>) -> Lister<'a> {
        Lister { client, changes, listed: 0, afford, largest_listing: 0, contenders: 0 }
    }

    /// Notes that the snapshot keeps this many more bytes of contenders.
    pub fn keep(&mut self, bytes: usize) -> Result<(), Problem> {
        self.contenders += bytes;
        self.afford.as_mut().map_or(Ok(()), |afford| afford(self.largest_listing + self.contenders))
    }

    /// A missing directory is an empty one.
    pub async fn list(&mut self, dir: &str) -> Result<Vec<String>, Problem> {
        let names = match &mut self.changes {
            Some(Changes(watchers)) => list_and_watch(self.client, dir, watchers).await,
            None => found(self.client.list_children(dir).await).map(Option::unwrap_or_default),
        };
        let names = names.map_err(failed(dir))?;
        self.listed += names.len();
        let size = names.iter().map(|name| LISTED + dir.len() + 2 * name.len()).sum();
        self.largest_listing = self.largest_listing.max(size);
        self.keep(0)?;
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
