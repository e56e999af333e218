use clap::{Parser, Subcommand, ValueEnum};
use zklock_operator::settings::Settings;
use zklock_operator::{cleanup, crd, run};

/// The zklock operator. It reaches Kubernetes as kubectl does: by KUBECONFIG, or from inside a pod.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[arg(long, env = "ZKLOCK_LOG_FORMAT", default_value = "json", global = true)]
    log_format: LogFormat,
    /// error, warn, info, debug or trace
    #[arg(long, env = "ZKLOCK_LOG_LEVEL", default_value = "info", global = true)]
    log_level: tracing::Level,
}

#[derive(Subcommand)]
enum Command {
    /// Inject sidecars, write definitions to ZooKeeper, and mirror the queues
    Run(Box<Settings>),
    /// After an uninstall, take the role labels off pods, close their gates and mark every lock's status
    Cleanup,
    /// Print the CustomResourceDefinition
    Crd,
}

#[derive(Clone, ValueEnum)]
enum LogFormat {
    Json,
    Text,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let arguments = Arguments::parse();
    let logs = tracing_subscriber::fmt().with_max_level(arguments.log_level).with_writer(std::io::stderr);
    match arguments.log_format {
        LogFormat::Json => logs.json().flatten_event(true).init(),
        LogFormat::Text => logs.init(),
    }
    match arguments.command {
        Command::Run(settings) => run::run(*settings).await?,
        Command::Cleanup => cleanup::run().await?,
        Command::Crd => print!("{}", crd::manifest()?),
    }
    Ok(())
}
