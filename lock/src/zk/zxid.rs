//! Finding out how far ZooKeeper's history has come.

use zookeeper_client::{Acls, Client, CreateMode, Error, MultiWriteResult};

/// The id of a new transaction, which makes a child of `parent` and deletes it. It is queued at once.
///
/// Only a write goes through the quorum, and only the stat of what it wrote tells its id. Before 3.7.2 and 3.8.2 a create
/// in a transaction is answered with no stat, so the child's data is set too.
pub fn take<'a>(client: &'a Client, parent: &str) -> impl Future<Output = Result<i64, Error>> + Send + use<'a> {
    let path = format!("{parent}/zxid");
    let mut writer = client.new_multi_writer();
    let sent = writer
        .add_create(&path, &[], &CreateMode::Persistent.with_acls(Acls::anyone_all()))
        .and_then(|()| writer.add_set_data(&path, &[], None))
        .and_then(|()| writer.add_delete(&path, None))
        .map(|()| writer.commit());
    async move {
        match sent?.await?.get(1) {
            Some(MultiWriteResult::SetData { stat }) => Ok(stat.mzxid),
            _ => Err(Error::UnexpectedError("a transaction was answered without its stat".into())),
        }
    }
}
