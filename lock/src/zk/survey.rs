//! Who holds a lock and who waits, as an onlooker sees it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::future::{join_all, select_all};
use serde_json::value::RawValue;
use zookeeper_client::{Client, Error, OneshotWatcher};

use super::{failed, found};
use crate::mark::{Mark, orphans};
use crate::node::{Label, Node, NodeId};
use crate::path::base;
use crate::queue::{Ahead, MAX_LENGTH, Queue};
use crate::{Access, Definition, Epoch, LockPath, Problem, Token};

/// Reads in flight at once. A lease renewal on the same session waits behind them.
const BATCH: usize = 128;
const MAX_NAME: usize = 253;

#[derive(Clone, Debug)]
pub struct Contender {
    pub path: String,
    /// What it calls itself. For a foreign node, its data or else its znode's name.
    pub name: String,
    pub uid: Option<String>,
    pub token: Token,
    pub access: Access,
    pub foreign: bool,
    pub data: Option<Box<RawValue>>,

    node: Node,
    czxid: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub holders: Vec<Arc<Contender>>,
    pub waiters: Vec<Arc<Contender>>,
    pub strays: Vec<String>,
    /// A waiter is sitting out the lock delay.
    pub delayed: bool,
    /// The directory's sequence counter has run out.
    pub exhausted: bool,
}

/// The watches that a survey left. Dropping it removes them.
#[derive(Default)]
pub struct Changes(Vec<OneshotWatcher>);

impl Changes {
    /// Ends when the survey may be outdated, or the session is over.
    pub async fn wait(self) {
        select_all(self.0.into_iter().map(|watcher| Box::pin(watcher.changed()))).await;
    }
}

/// Surveys one queue. It remembers the nodes that it has read, so keep it while its definition and epoch stand.
pub struct Surveyor {
    queue: Queue,
    key: Option<String>,
    marks: Option<String>,
    epoch: Epoch,
    known: HashMap<String, Arc<Contender>>,
    data_budget: usize,
    waiters: bool,
}

impl Surveyor {
    pub fn new(lock: &LockPath, definition: &Definition, key: Option<&str>, epoch: Epoch) -> Surveyor {
        Surveyor {
            queue: Queue::of(lock, definition, key),
            key: key.map(String::from),
            marks: (!definition.lock_delay.is_zero()).then(|| lock.marks()),
            epoch,
            known: HashMap::new(),
            data_budget: 0,
            waiters: true,
        }
    }

    /// Keeps contenders' data, from the front, up to this many bytes.
    pub fn with_data(self, data_budget: usize) -> Surveyor {
        Surveyor { data_budget, ..self }
    }

    /// Reads only the nodes that could be holders.
    pub fn holders_only(self) -> Surveyor {
        Surveyor { waiters: false, ..self }
    }

    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    pub async fn read(&mut self, client: &Client) -> Result<Survey, Problem> {
        self.survey(client, &mut None).await
    }

    pub async fn watch(&mut self, client: &Client) -> Result<(Survey, Changes), Problem> {
        let mut changes = Some(Changes::default());
        let survey = self.survey(client, &mut changes).await?;
        Ok((survey, changes.unwrap_or_default()))
    }

    async fn survey(&mut self, client: &Client, changes: &mut Option<Changes>) -> Result<Survey, Problem> {
        let mut survey = Survey::default();
        let queue = self.queue.clone();
        let (line, ids) = self.line(client, &queue, changes, &mut survey).await?;
        let marks = match &self.marks {
            Some(dir) => list(client, dir, changes).await.map_err(failed(dir))?,
            None => Vec::new(),
        };
        let (orphans, marks) = (orphans(&marks, &ids), marks.iter().collect::<HashSet<_>>());
        let mut ahead = Ahead::default();
        for contender in line {
            let blockers = ahead.blockers_of(contender.node);
            let mark = NodeId::of(base(&contender.path)).filter(|_| blockers < queue.permits && !orphans.is_empty());
            let mark = mark.map(|id| Mark::new(self.key.as_deref(), contender.czxid, contender.access, id));
            let ghosts =
                mark.filter(|mark| !marks.contains(&mark.to_string())).map_or(0, |mark| mark.ghosts(&orphans).count());
            if blockers + ghosts < queue.permits {
                survey.holders.push(contender);
            } else {
                survey.delayed |= ghosts > 0;
                survey.waiters.push(contender);
            }
        }
        if let Some(gate) = queue.gate.as_deref().filter(|_| self.waiters) {
            let (line, _) = self.line(client, gate, changes, &mut survey).await?;
            // The one that holds the gate has a lease node too.
            let counted = usize::from(!survey.waiters.is_empty());
            let fresh =
                |contender: &Arc<Contender>| NodeId::of(base(&contender.path)).is_none_or(|id| !ids.contains(&id));
            survey.waiters.extend(line.into_iter().skip(counted).filter(fresh));
        }
        let everyone = survey.holders.iter().chain(&survey.waiters);
        self.known = everyone.map(|contender| (contender.path.clone(), contender.clone())).collect();
        Ok(survey)
    }

    /// One directory's contenders in order, and the ids of our nodes in it.
    async fn line(
        &mut self,
        client: &Client,
        queue: &Queue,
        changes: &mut Option<Changes>,
        survey: &mut Survey,
    ) -> Result<(Vec<Arc<Contender>>, HashSet<NodeId>), Problem> {
        let (budget, mut look_ahead) = (self.data_budget, 0);
        loop {
            let names = list(client, &queue.dir, changes).await.map_err(failed(&queue.dir))?;
            let ids = names.iter().filter_map(|name| NodeId::of(name)).collect();
            let (mut nodes, mut strays) = (Vec::new(), Vec::new());
            for name in names {
                match queue.family.parse(&name) {
                    Some(node) => nodes.push((node, queue.child(&name))),
                    None => strays.push(name),
                }
            }
            nodes.sort();
            survey.exhausted |= nodes.last().is_some_and(|(node, _)| node.saturated());
            let mut ahead = Ahead::default();
            let could_hold: Vec<_> = nodes.iter().map(|(node, _)| ahead.blockers_of(*node) < queue.permits).collect();
            let front = could_hold.iter().rposition(|could| *could).map_or(0, |last| last + 1);
            let wanted = if self.waiters { nodes.len() } else { front };
            nodes.truncate(wanted + look_ahead);

            self.data_budget = budget;
            let read = self.contenders(client, &nodes).await?;
            if read[..front].iter().all(Option::is_some) {
                let mut line: Vec<_> = read.into_iter().take(wanted).flatten().collect();
                line.sort_by_key(|contender| contender.node);
                strays.sort();
                survey.strays.append(&mut strays);
                return Ok((line, ids));
            }
            // A holder that left may have left a downgraded node behind, so its successor does not simply move up.
            // On a busy lock the next holder will be gone as soon, so it must be known before the next listing.
            self.known.extend(read.into_iter().flatten().map(|contender| (contender.path.clone(), contender)));
            look_ahead = (look_ahead * 2).clamp(BATCH, MAX_LENGTH);
        }
    }

    /// None for each node that has gone.
    async fn contenders(
        &mut self,
        client: &Client,
        nodes: &[(Node, String)],
    ) -> Result<Vec<Option<Arc<Contender>>>, Problem> {
        let mut all = Vec::with_capacity(nodes.len());
        for batch in nodes.chunks(BATCH) {
            for contender in join_all(batch.iter().map(|(node, path)| self.contender(client, path, *node))).await {
                all.push(contender?.map(|contender| self.within_budget(contender)));
            }
        }
        Ok(all)
    }

    fn within_budget(&mut self, mut contender: Arc<Contender>) -> Arc<Contender> {
        let size = contender.data.as_ref().map_or(0, |data| data.get().len());
        match self.data_budget.checked_sub(size) {
            Some(left) => self.data_budget = left,
            None => Arc::make_mut(&mut contender).data = None,
        }
        contender
    }

    async fn contender(&self, client: &Client, path: &str, node: Node) -> Result<Option<Arc<Contender>>, Problem> {
        if let Some(known) = self.known.get(path) {
            return Ok(Some(known.clone()));
        }
        let (bytes, stat) = match client.get_data(path).await {
            Ok((bytes, stat)) => (bytes, Some(stat)),
            Err(Error::NoNode) => return Ok(None),
            // It still has its place in line, and must not hide the others.
            Err(Error::NoAuth) => (Vec::new(), None),
            Err(error) => return Err(failed(path)(error)),
        };
        let czxid = stat.map_or(0, |stat| stat.czxid);
        let foreign = NodeId::of(base(path)).is_none();
        let label = Label::decode(&bytes).filter(|_| !foreign).unwrap_or_else(|| {
            let text = String::from_utf8_lossy(&bytes);
            let nameless = text.trim().is_empty() || bytes == crate::node::REVOKE;
            Label::new(if nameless { base(path).into() } else { text.into() }, None)
        });
        Ok(Some(Arc::new(Contender {
            path: path.into(),
            name: label.name.chars().take(MAX_NAME).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect(),
            uid: label.uid,
            token: label.token.or(stat.map(|_| self.epoch.token(czxid))).unwrap_or(Token::UNKNOWN),
            access: node.access,
            foreign,
            data: label.data,
            node: node.ranked(czxid),
            czxid,
        })))
    }
}

/// A missing directory is an empty one.
async fn list(client: &Client, dir: &str, changes: &mut Option<Changes>) -> Result<Vec<String>, Error> {
    let Some(Changes(watchers)) = changes else {
        return Ok(found(client.list_children(dir).await)?.unwrap_or_default());
    };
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
