//! The engine's requests, in the client crate's terms.

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use zookeeper_client::{
    Acls, AddWatchMode, Client, CreateMode, Error, MultiWriteError, MultiWriteResult, MultiWriter, OneshotWatcher,
    PersistentWatcher,
};

use crate::engine::{Fault, Kind, Op, Reply, Request, Stat};
use crate::zk::errors::is_connection_error;
use crate::zk::{acls, zxid};

/// The watch that a request has set. Dropping it removes the watch.
pub enum Watcher {
    Oneshot(OneshotWatcher),
    Persistent(PersistentWatcher),
}

/// An error means that the outcome is unknown, and the connection is over.
pub type Outcome = Result<(Reply, Option<Watcher>), Error>;

/// Queues the request at once, so requests reach the server in the order of these calls.
pub fn send(client: &Client, request: Request) -> BoxFuture<'_, Outcome> {
    fn finish<'a, T>(
        sent: impl Future<Output = Result<T, Error>> + Send + 'a,
        reply: impl FnOnce(T) -> (Reply, Option<Watcher>) + Send + 'a,
    ) -> BoxFuture<'a, Outcome> {
        sent.map(|result| result.map(reply).or_else(|error| failure(0, error))).boxed()
    }
    match request {
        Request::Sync => finish(client.sync("/"), |()| (Reply::Synced, None)),
        Request::Zxid(parent) => finish(zxid::take(client, &parent), |zxid| (Reply::Zxid(zxid), None)),
        Request::Ephemerals => finish(client.list_ephemerals("/"), |paths| (Reply::Names(paths), None)),
        Request::Children { path, watch: false } => {
            finish(client.list_children(&path), |names| (Reply::Names(names), None))
        }
        Request::Children { path, watch: true } => finish(client.list_and_watch_children(&path), |(names, watcher)| {
            (Reply::Names(names), Some(Watcher::Oneshot(watcher)))
        }),
        Request::ChildrenAndStat(path) => {
            finish(client.get_children(&path), |(names, s)| (Reply::NamesAndStat(names, stat(s)), None))
        }
        Request::WatchTree(path) => finish(client.watch(&path, AddWatchMode::PersistentRecursive), |watcher| {
            (Reply::Watching, Some(Watcher::Persistent(watcher)))
        }),
        Request::Data { path, watch: false } => {
            finish(client.get_data(&path), |(data, s)| (Reply::Data(data, stat(s)), None))
        }
        Request::Data { path, watch: true } => finish(client.get_and_watch_data(&path), |(data, s, watcher)| {
            (Reply::Data(data, stat(s)), Some(Watcher::Oneshot(watcher)))
        }),
        Request::Stat { path, watch: false } => finish(client.check_stat(&path), |s| (Reply::Stat(s.map(stat)), None)),
        Request::Stat { path, watch: true } => finish(client.check_and_watch_stat(&path), |(s, watcher)| {
            (Reply::Stat(s.map(stat)), Some(Watcher::Oneshot(watcher)))
        }),
        Request::Prepare(dir) => {
            finish(async move { acls::prepare(client, &dir).await }, |acl| (Reply::Acl(acl), None))
        }
        Request::Write(ops) => match &ops[..] {
            // A release, which the server handles sooner than it does a transaction of one.
            [Op::Delete(path)] => finish(client.delete(path, None), |()| (Reply::Written(None), None)),
            ops => write(client, ops),
        },
    }
}

fn write<'a>(client: &'a Client, ops: &[Op]) -> BoxFuture<'a, Outcome> {
    let mut writer = client.new_multi_writer();
    for (index, op) in ops.iter().enumerate() {
        if let Err(error) = add(&mut writer, op) {
            return ready(failure(index, error)).boxed();
        }
    }
    let created = |result| {
        if let MultiWriteResult::Create { path, stat: made } = result { Some((path, stat(made))) } else { None }
    };
    let outcome = move |result: Result<Vec<MultiWriteResult>, MultiWriteError>| match result {
        Ok(results) => Ok((Reply::Written(results.into_iter().rev().find_map(created)), None)),
        Err(MultiWriteError::OperationFailed { index, source }) => failure(index, source),
        Err(MultiWriteError::RequestFailed { source }) => failure(0, source),
    };
    writer.commit().map(outcome).boxed()
}

fn add(writer: &mut MultiWriter<'_>, op: &Op) -> Result<(), Error> {
    match op {
        Op::Check { path, version } => writer.add_check_version(path, *version),
        Op::SetData { path, data } => writer.add_set_data(path, data, None),
        Op::Delete(path) => writer.add_delete(path, None),
        Op::Create { path, data, kind, acl } => {
            let mode = match kind {
                Kind::Persistent => CreateMode::Persistent,
                Kind::Container => CreateMode::Container,
                Kind::Ephemeral => CreateMode::Ephemeral,
                Kind::EphemeralSequential => CreateMode::EphemeralSequential,
            };
            writer.add_create(path, data, &mode.with_acls(Acls::new(&acls::to_client(acl))))
        }
    }
}

/// A definite refusal becomes a reply, and any other error stays one.
fn failure(index: usize, error: Error) -> Outcome {
    let fault = match error {
        Error::NoNode => Fault::NoNode,
        Error::NodeExists => Fault::NodeExists,
        Error::NotEmpty => Fault::NotEmpty,
        Error::BadVersion => Fault::BadVersion,
        Error::NoAuth => Fault::NoAuth,
        _ if is_connection_error(&error) => return Err(error),
        _ => Fault::Other(error.to_string()),
    };
    Ok((Reply::Failed(index, fault), None))
}

fn stat(stat: zookeeper_client::Stat) -> Stat {
    let zookeeper_client::Stat { czxid, ctime, version, cversion, pzxid, num_children, .. } = stat;
    Stat { czxid, ctime_ms: ctime, version, cversion, pzxid, num_children }
}
