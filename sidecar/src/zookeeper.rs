//! What the commands that talk to ZooKeeper share.

use std::process::ExitCode;

use zklock_contract::serve::ZooKeeper;
use zklock_lock::Problem;
use zklock_lock::zk::Ensemble;

pub fn ensemble(flags: &ZooKeeper) -> Result<Ensemble, Problem> {
    zklock_lock::path::check_name("namespace", &flags.namespace)?;
    Ensemble::new(&flags.servers, flags.credentials.clone())
}

pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<ExitCode> {
    zklock_service::runtime::block_on(command)??;
    Ok(ExitCode::SUCCESS)
}
