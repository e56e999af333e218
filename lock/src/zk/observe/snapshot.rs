//! Who holds a lock and who waits, as an onlooker sees it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use zookeeper_client::Client;

use super::changes::{Changes, Lister};
use super::contender::Contender;
use crate::mark::abandoned;
use crate::node::{NodeId, Position};
use crate::path::base;
use crate::queue::{BlockerCount, MAX_LENGTH, Queue};
use crate::{Definition, Epoch, LockPath, Problem};

/// A lease renewal on the same session waits behind the reads in flight. So a batch of reads has at most this many,
/// and about this many bytes if its znodes are like those of the batch before.
const MAX_BATCH: usize = 64;
const BATCH_BYTES: usize = 256 << 10;
const FIRST_BATCH: usize = 8;
/// How many waiters are read at first, once a holder has left between the listing and the reading of its znode.
const LOOK_AHEAD: usize = 128;

/// One queue at one moment.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// In the order of the queue.
    pub holders: Vec<Arc<Contender>>,
    /// In the order of the queue.
    pub waiters: Vec<Arc<Contender>>,
    /// The names of children of the queue's znode that are not contenders.
    pub strays: Vec<String>,
    /// Set if some of those contend by another recipe.
    pub wrong_recipe: Option<Problem>,
    /// A waiter is waiting out the lock delay.
    pub delayed: bool,
    /// The directory's sequence counter has run out.
    pub exhausted: bool,
}

/// Reads one queue. It remembers the znodes that it has read, so keep it while its definition and epoch stand.
pub struct QueueReader {
    queue: Queue,
    key: Option<String>,
    /// The directory of marks, if the lock has a delay.
    marks: Option<String>,
    epoch: Epoch,
    /// By path.
    known: HashMap<String, Arc<Contender>>,
    /// The paths of the contenders whose marks have been seen.
    marked: HashSet<String>,
    data_budget: usize,
    reads_waiters: bool,
    batch: usize,
}

/// What one directory holds.
struct Directory {
    /// In order.
    contenders: Vec<Arc<Contender>>,
    /// Those of all our znodes in it, read or not.
    ids: HashSet<NodeId>,
    strays: Vec<String>,
    exhausted: bool,
}

impl QueueReader {
    /// A reader of the queue of `key`, or of the lock's own. It keeps no contender's data.
    pub fn new(lock: &LockPath, definition: &Definition, key: Option<&str>, epoch: Epoch) -> QueueReader {
        QueueReader {
            queue: Queue::of(lock, definition, key),
            key: key.map(String::from),
            marks: if definition.lock_delay.is_zero() { None } else { Some(lock.marks()) },
            epoch,
            known: HashMap::new(),
            marked: HashSet::new(),
            data_budget: 0,
            reads_waiters: true,
            batch: FIRST_BATCH,
        }
    }

    /// Keeps contenders' data, from the front, up to this many bytes.
    pub fn with_data(self, data_budget: usize) -> QueueReader {
        QueueReader { data_budget, ..self }
    }

    /// Reads only the znodes that could be holders.
    pub fn holders_only(self) -> QueueReader {
        QueueReader { reads_waiters: false, ..self }
    }

    /// The queue that it reads.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// The queue as this client's server has it now.
    pub async fn read(&mut self, client: &Client) -> Result<Snapshot, Problem> {
        self.snapshot(&mut Lister::new(client, None, None)).await
    }

    /// The same as `read`, with the watches that tell when to call it again.
    pub async fn watch(&mut self, client: &Client) -> Result<(Snapshot, Changes), Problem> {
        let mut lister = Lister::new(client, Some(Changes::default()), None);
        let snapshot = self.snapshot(&mut lister).await?;
        Ok((snapshot, lister.changes.unwrap_or_default()))
    }

    pub(super) async fn snapshot(&mut self, lister: &mut Lister<'_>) -> Result<Snapshot, Problem> {
        let queue = self.queue.clone();
        let mut budget = self.data_budget;
        let Directory { contenders, ids, strays, exhausted } = self.read_directory(lister, &queue, &mut budget).await?;
        let mut snapshot =
            Snapshot { wrong_recipe: queue.wrong_recipe(&strays), strays, exhausted, ..Snapshot::default() };

        let blockers = count_blockers(contenders.iter().map(|contender| contender.position));
        let at_front = contenders.iter().zip(&blockers).filter(|(_, blockers)| **blockers < queue.permits);
        let at_front: Vec<&Contender> = at_front.map(|(contender, _)| &**contender).collect();
        let delaying = self.count_abandoned_marks(lister, &at_front, &ids).await?;
        for (contender, blockers) in contenders.into_iter().zip(blockers) {
            let abandoned_marks = delaying.get(&contender.path).copied().unwrap_or(0);
            if blockers + abandoned_marks < queue.permits {
                snapshot.holders.push(contender);
            } else {
                snapshot.delayed |= abandoned_marks > 0;
                snapshot.waiters.push(contender);
            }
        }

        if let Some(mutex) = queue.mutex()
            && self.reads_waiters
        {
            let mut directory = self.read_directory(lister, mutex, &mut budget).await?;
            snapshot.strays.append(&mut directory.strays);
            snapshot.exhausted |= directory.exhausted;
            // The one that holds the mutex has a lease znode too.
            let counted = if snapshot.waiters.is_empty() { 0 } else { 1 };
            for contender in directory.contenders.into_iter().skip(counted) {
                if !NodeId::of(base(&contender.path)).is_some_and(|id| ids.contains(&id)) {
                    snapshot.waiters.push(contender);
                }
            }
        }

        let everyone = snapshot.holders.iter().chain(&snapshot.waiters);
        self.known = everyone.map(|contender| (contender.path.clone(), contender.clone())).collect();
        self.marked.retain(|path| self.known.contains_key(path));
        Ok(snapshot)
    }

    /// By path, how many abandoned marks block each of these. `ids` are from a listing that was made before this call.
    ///
    /// One that has made its own mark is past any delay. So the marks, which are those of all keys, are seldom listed.
    async fn count_abandoned_marks(
        &mut self,
        lister: &mut Lister<'_>,
        contenders: &[&Contender],
        ids: &HashSet<NodeId>,
    ) -> Result<HashMap<String, usize>, Problem> {
        let mut counts = HashMap::new();
        let Some(dir) = &self.marks else { return Ok(counts) };
        let key = self.key.as_deref();
        let unseen = contenders.iter().filter(|contender| !self.marked.contains(&contender.path));
        let mut unmarked: Vec<_> =
            unseen.filter_map(|contender| Some((&contender.path, contender.mark(key)?))).collect();

        for batch in unmarked.chunks(MAX_BATCH) {
            let stats =
                join_all(batch.iter().map(|(_, mark)| lister.client.check_stat(&format!("{dir}/{mark}")))).await;
            for ((path, _), stat) in batch.iter().zip(stats) {
                // An error is left for the listing to meet and explain.
                if let Ok(Some(_)) = stat {
                    self.marked.insert(path.to_string());
                }
            }
        }
        unmarked.retain(|(path, _)| !self.marked.contains(*path));
        let Some((_, any_mark)) = unmarked.first() else { return Ok(counts) };

        let mut names = lister.list(dir).await?;
        names.retain(|name| any_mark.has_key_of(name));
        let abandoned_marks = abandoned(&names, ids);
        let names: HashSet<&String> = names.iter().collect();
        for (path, mark) in unmarked {
            if !names.contains(&mark.to_string()) {
                counts.insert(path.clone(), mark.blockers(&abandoned_marks).take(self.queue.permits).count());
            }
        }
        Ok(counts)
    }

    /// Lists a directory and reads its contenders, again and again until none at the front has left in between.
    async fn read_directory(
        &mut self,
        lister: &mut Lister<'_>,
        queue: &Queue,
        budget: &mut usize,
    ) -> Result<Directory, Problem> {
        let whole_budget = *budget;
        let mut look_ahead = 0;
        loop {
            let names = lister.list(&queue.dir).await?;
            let ids = names.iter().filter_map(|name| NodeId::of(name)).collect();
            let (mut znodes, mut strays) = (Vec::new(), Vec::new());
            for name in names {
                match queue.family.parse(&name) {
                    Some(position) => znodes.push((position, queue.child(&name))),
                    None => strays.push(name),
                }
            }
            znodes.sort();
            let exhausted = znodes.last().is_some_and(|(position, _)| position.saturated());
            let blockers = count_blockers(znodes.iter().map(|(position, _)| *position));
            let front = blockers.iter().rposition(|blockers| *blockers < queue.permits).map_or(0, |last| last + 1);
            let wanted = if self.reads_waiters { znodes.len() } else { front };
            znodes.truncate(wanted + look_ahead);

            *budget = whole_budget;
            let read = self.read_contenders(lister, &znodes, budget).await?;
            if read[..front].iter().all(Option::is_some) {
                let mut contenders: Vec<_> = read.into_iter().take(wanted).flatten().collect();
                contenders.sort_by_key(|contender| contender.position);
                strays.sort();
                return Ok(Directory { contenders, ids, strays, exhausted });
            }
            // A holder that left may have left a downgraded znode behind, so its successor does not simply move up.
            // On a busy lock the next holder will be gone as soon, so it must be known before the next listing.
            self.known.extend(read.into_iter().flatten().map(|contender| (contender.path.clone(), contender)));
            look_ahead = (look_ahead * 2).clamp(LOOK_AHEAD, MAX_LENGTH);
        }
    }

    /// None for each znode that has gone.
    async fn read_contenders(
        &mut self,
        lister: &mut Lister<'_>,
        mut znodes: &[(Position, String)],
        budget: &mut usize,
    ) -> Result<Vec<Option<Arc<Contender>>>, Problem> {
        let client = lister.client;
        let mut all = Vec::with_capacity(znodes.len());
        while !znodes.is_empty() {
            let (batch, rest) = znodes.split_at(self.batch.min(znodes.len()));
            let reads = batch.iter().map(|(position, path)| self.read_contender(client, path, *position));
            let read = try_join_all(reads).await?;
            let largest = read.iter().flatten().map(|contender| contender.size).max().unwrap_or(0);
            self.batch = (BATCH_BYTES / largest.max(1)).clamp(1, MAX_BATCH);
            for contender in read {
                let contender = contender.map(|contender| contender.within_budget(budget));
                if let Some(new) = contender.as_ref().filter(|contender| !self.known.contains_key(&contender.path)) {
                    // `known` will have its path again.
                    lister.keep(new.memory() + new.path.len())?;
                }
                all.push(contender);
            }
            znodes = rest;
        }
        Ok(all)
    }

    async fn read_contender(
        &self,
        client: &Client,
        path: &str,
        position: Position,
    ) -> Result<Option<Arc<Contender>>, Problem> {
        match self.known.get(path) {
            Some(known) => Ok(Some(known.clone())),
            None => Ok(Contender::read(client, path, position, self.epoch).await?.map(Arc::new)),
        }
    }
}

/// For each position of a sorted queue, how many of those before it block it.
fn count_blockers(positions: impl Iterator<Item = Position>) -> Vec<usize> {
    let mut count = BlockerCount::default();
    positions.map(|position| count.blockers_of(position)).collect()
}
