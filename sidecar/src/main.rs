mod client;
mod run;

use clap::Parser;

#[derive(Parser)]
#[command(name = "zklock", version)]
enum Cli {
    #[command(flatten)]
    Client(client::Command),
    /// Run a command only while a lock is held
    Run(run::Args),
}

fn main() -> anyhow::Result<std::process::ExitCode> {
    match Cli::parse() {
        Cli::Client(command) => command.main(),
        Cli::Run(args) => args.main(),
    }
}
