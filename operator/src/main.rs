use std::process::ExitCode;

use clap::{Parser, Subcommand};
use zklock_operator::ensemble::{tls, upkeep};
use zklock_operator::settings::Settings;
use zklock_operator::{cleanup, crd, run};
use zklock_service::log::{self, Log, OnPanic};
use zklock_service::{output, runtime};

/// The zklock operator. It reaches Kubernetes as kubectl does: by KUBECONFIG, or from inside a pod.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[arg(long, env = "ZKLOCK_LOG_FORMAT", default_value = "json", global = true)]
    log_format: log::Format,
    /// error, warn, info, debug or trace
    #[arg(long, env = "ZKLOCK_LOG_LEVEL", default_value = "info", global = true)]
    log_level: tracing::Level,
}

#[derive(Subcommand)]
enum Command {
    /// Inject sidecars, write definitions to ZooKeeper, and show the queues in Kubernetes
    Run(Box<Settings>),
    /// After an uninstall, take the role labels off pods, close their gates, clear Services and mark every lock's status
    Cleanup,
    /// Beside a server of the bundled ensemble, answer its probes, purge its old logs and serve its metrics
    Upkeep(Box<upkeep::Config>),
    /// After an upgrade, wait until the bundled ensemble is in a TLS mode
    WaitForTls(tls::Wait),
    /// Print the CustomResourceDefinition
    Crd,
}

fn main() -> ExitCode {
    match runtime::block_on(execute(Arguments::parse())).unwrap_or_else(|error| Err(error.into())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::notice(format_args!("Error: {error:?}"));
            ExitCode::FAILURE
        }
    }
}

async fn execute(arguments: Arguments) -> anyhow::Result<()> {
    let filter = log::Targets::new().with_default(arguments.log_level);
    // A lock's task that panics is started again, and the other locks go on.
    Log { format: arguments.log_format, filter, show_targets: true, on_panic: OnPanic::Unwind }.start()?;
    match arguments.command {
        Command::Run(settings) => run::run(*settings).await?,
        Command::Cleanup => cleanup::run().await?,
        Command::Upkeep(config) => upkeep::run(*config).await?,
        Command::WaitForTls(wait) => wait.run().await?,
        Command::Crd => print!("{}", crd::manifest()?),
    }
    Ok(())
}
