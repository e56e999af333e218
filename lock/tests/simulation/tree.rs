//! ZooKeeper's data: znodes, reads, and transactions that apply whole or not at all.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;

use zklock_lock::engine::{Fault, Kind, Op, Reply, Request, Stat};
use zklock_lock::path::{base, parent};

#[derive(Clone)]
pub struct Znode {
    pub data: Rc<[u8]>,
    pub stat: Stat,
    pub kind: Kind,
    /// The session of an ephemeral node.
    pub owner: Option<u64>,
    /// How many children were ever made. It sticks at its limit.
    pub counter: i32,
}

/// One znode, before and after.
pub struct Change {
    pub path: Rc<str>,
    pub old: Option<Znode>,
    pub new: Option<Znode>,
}

/// Who writes, and when.
#[derive(Clone, Copy)]
pub struct Header {
    pub session: u64,
    pub zxid: i64,
    pub time_ms: i64,
    /// Other creates are in flight, so a counter at its limit gives a negative number.
    pub crowded: bool,
}

#[derive(Clone)]
pub struct Tree(pub BTreeMap<Rc<str>, Znode>);

impl Tree {
    pub fn empty() -> Tree {
        let stat = Stat::default();
        Tree([("/".into(), Znode { data: [].into(), stat, kind: Kind::Persistent, owner: None, counter: 0 })].into())
    }

    /// All that is below `path`, parents first.
    pub fn below(&self, path: &str) -> impl Iterator<Item = (&Rc<str>, &Znode)> {
        let prefix = format!("{path}/");
        let from = self.0.range::<str, _>((Bound::Included(prefix.as_str()), Bound::Unbounded));
        from.take_while(move |(path, _)| path.starts_with(&prefix))
    }

    fn children(&self, path: &str) -> Vec<String> {
        let children = self.below(path).filter(|(child, _)| parent(child) == path);
        children.map(|(child, _)| base(child).to_owned()).collect()
    }

    pub fn owned_by(&self, session: u64) -> impl Iterator<Item = String> {
        self.0.iter().filter(move |(_, node)| node.owner == Some(session)).map(|(path, _)| path.to_string())
    }

    /// The creates that make a directory and its missing parents.
    pub fn ensure(&self, path: &str) -> Vec<Op> {
        if self.0.contains_key(path) {
            return Vec::new();
        }
        let mut ops = self.ensure(parent(path));
        ops.push(persistent(path, Vec::new()));
        ops
    }

    pub fn read(&self, request: &Request, session: u64) -> Reply {
        let missing = Reply::Failed(0, Fault::NoNode);
        match request {
            Request::Sync => Reply::Synced,
            Request::Ephemerals => Reply::Names(self.owned_by(session).collect()),
            Request::Stat { path, .. } => Reply::Stat(self.0.get(&**path).map(|node| node.stat)),
            Request::Data { path, .. } => self.0.get(&**path).map_or(missing, |n| Reply::Data(n.data.to_vec(), n.stat)),
            Request::Children { path, .. } => {
                self.0.get(&**path).map_or(missing, |_| Reply::Names(self.children(path)))
            }
            Request::ChildrenAndStat(path) => {
                self.0.get(&**path).map_or(missing, |node| Reply::NamesAndStat(self.children(path), node.stat))
            }
            Request::WatchTree(_) => Reply::Watching,
            Request::Zxid(_) | Request::Write(_) | Request::Prepare(_) => unreachable!("only the leader writes"),
        }
    }

    pub fn write(&mut self, ops: Vec<Op>, header: Header) -> (Reply, Vec<Change>) {
        let mut changes = Vec::new();
        for (index, op) in ops.into_iter().enumerate() {
            if let Err(fault) = self.perform(op, header, &mut changes) {
                changes.iter().rev().for_each(|change| drop(self.set(&change.path, change.old.clone())));
                return (Reply::Failed(index, fault), Vec::new());
            }
        }
        let created = changes.iter().rfind(|change| change.old.is_none());
        let created = created.and_then(|change| Some((change.path.to_string(), change.new.as_ref()?.stat)));
        (Reply::Written(created), changes)
    }

    pub fn set(&mut self, path: &Rc<str>, node: Option<Znode>) -> Option<Znode> {
        match node {
            Some(node) => self.0.insert(path.clone(), node),
            None => self.0.remove(path),
        }
    }

    fn perform(&mut self, op: Op, header: Header, changes: &mut Vec<Change>) -> Result<(), Fault> {
        let get = |tree: &Tree, path: &str| tree.0.get(path).cloned().ok_or(Fault::NoNode);
        let mut put = |tree: &mut Tree, path: &str, new: Option<Znode>| {
            let path = path.into();
            changes.push(Change { old: tree.set(&path, new.clone()), path, new });
        };
        let count_child = |dir: Stat, added: i32| Stat {
            cversion: dir.cversion + 1,
            pzxid: header.zxid,
            num_children: dir.num_children + added,
            ..dir
        };
        match op {
            Op::Check { path, version } => {
                if ![-1, get(self, &path)?.stat.version].contains(&version) {
                    return Err(Fault::BadVersion);
                }
            }
            Op::SetData { path, data } => {
                let node = get(self, &path)?;
                let stat = Stat { version: node.stat.version + 1, ..node.stat };
                put(self, &path, Some(Znode { data: data.into(), stat, ..node }));
            }
            Op::Delete(path) => {
                get(self, &path)?;
                if self.below(&path).next().is_some() {
                    return Err(Fault::NotEmpty);
                }
                let dir = get(self, parent(&path))?;
                put(self, parent(&path), Some(Znode { stat: count_child(dir.stat, -1), ..dir }));
                put(self, &path, None);
            }
            Op::Create { mut path, data, kind, .. } => {
                let dir = get(self, parent(&path))?;
                if kind == Kind::EphemeralSequential {
                    let number = if header.crowded && dir.counter == i32::MAX { i32::MIN } else { dir.counter };
                    path = format!("{path}{number:010}");
                }
                if self.0.contains_key(&*path) {
                    return Err(Fault::NodeExists);
                }
                let counter = dir.counter.saturating_add(1);
                put(self, parent(&path), Some(Znode { stat: count_child(dir.stat, 1), counter, ..dir }));
                let stat = Stat { czxid: header.zxid, ctime_ms: header.time_ms, pzxid: header.zxid, ..Stat::default() };
                let owner = matches!(kind, Kind::Ephemeral | Kind::EphemeralSequential).then_some(header.session);
                put(self, &path, Some(Znode { data: data.into(), stat, kind, owner, counter: 0 }));
            }
        }
        Ok(())
    }
}

pub fn persistent(path: &str, data: Vec<u8>) -> Op {
    Op::Create { path: path.into(), data, kind: Kind::Persistent, acl: Vec::new() }
}
