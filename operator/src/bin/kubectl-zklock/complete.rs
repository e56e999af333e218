//! Completion of `kubectl zklock`. kubectl runs a program named `kubectl_complete-zklock` with the words so far,
//! and reads one candidate a line, then a directive.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::{Arg, ArgMatches, Command, FromArgMatches};
use kube::ResourceExt;
use kube::api::ListParams;

use crate::cluster::{Cluster, within};
use crate::render::print;

const NO_FILES: &str = ":4\n";
const FILES: &str = ":0\n";
/// A shell is blocked meanwhile.
const PATIENCE: Duration = Duration::from_secs(5);

/// The words to complete, if that is what this process was started for.
pub fn request() -> Option<Vec<String>> {
    let mut words = std::env::args_os().map(|word| word.to_string_lossy().into_owned()).peekable();
    let linked = Path::new(&words.next()?).file_stem()? == "kubectl_complete-zklock";
    (linked || words.next_if_eq("__complete").is_some()).then(|| words.collect())
}

pub async fn answer(cli: Command, words: &[String]) -> Result<()> {
    let (partial, before) = words.split_last().map_or(("", words), |(last, before)| (last, before));
    if before.last().is_some_and(|word| word == "--kubeconfig") {
        return print(FILES);
    }
    // A cluster that cannot be reached offers nothing, and must not write over the prompt.
    let found = within(PATIENCE, candidates(cli, before, partial)).await.and_then(Result::ok).unwrap_or_default();
    let offered = found.iter().filter(|word| word.starts_with(partial) && !word.contains(char::is_control));
    print(&offered.map(|word| format!("{word}\n")).chain([NO_FILES.to_owned()]).collect::<String>())
}

async fn candidates(cli: Command, before: &[String], partial: &str) -> Result<Vec<String>> {
    let mut cli = cli.no_binary_name(true).ignore_errors(true);
    cli.build();
    let all = cli.clone().try_get_matches_from(before)?;
    let (command, given) =
        all.subcommand().and_then(|(name, given)| Some((cli.find_subcommand(name)?, given))).unwrap_or((&cli, &all));
    let awaited = before.last().and_then(|word| command.get_arguments().find(|arg| awaits_value(arg, word)));
    if awaited.is_none() && partial.starts_with('-') {
        return Ok(command.get_arguments().filter_map(Arg::get_long).map(|long| format!("--{long}")).collect());
    }
    let Some(arg) = awaited.or(command.get_positionals().find(|arg| !given.contains_id(arg.get_id().as_str()))) else {
        return Ok(command.get_subcommands().map(|command| command.get_name().to_owned()).collect());
    };
    Ok(match arg.get_id().as_str() {
        "context" => Cluster::from_arg_matches(given)?
            .flags
            .read_kubeconfig()?
            .contexts
            .into_iter()
            .map(|context| context.name)
            .collect(),
        id @ ("name" | "holder" | "pod" | "to") => from_cluster(id, given).await?,
        _ => arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
    })
}

fn awaits_value(arg: &Arg, word: &str) -> bool {
    let spellings = [arg.get_long().map(|long| format!("--{long}")), arg.get_short().map(|short| format!("-{short}"))];
    arg.get_action().takes_values() && !arg.is_require_equals_set() && spellings.contains(&Some(word.to_owned()))
}

async fn from_cluster(id: &str, given: &ArgMatches) -> Result<Vec<String>> {
    let locks = Cluster::from_arg_matches(given)?.connect()?.locks();
    let Some(name) = given.get_one::<String>("name") else {
        return Ok(locks.list(&ListParams::default()).await?.iter().map(ResourceExt::name_any).collect());
    };
    let status = locks.get(name).await?.status.unwrap_or_default();
    let contenders = if id == "holder" { status.holders } else { status.waiters };
    Ok(contenders.into_iter().map(|contender| contender.name).collect())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    async fn offered(before: &[&str], partial: &str) -> Vec<String> {
        let before: Vec<String> = before.iter().map(ToString::to_string).collect();
        candidates(crate::Cli::command(), &before, partial).await.unwrap()
    }

    #[tokio::test]
    async fn commands_flags_and_formats_complete_without_a_cluster() {
        assert!(offered(&["-n", "shop"], "").await.contains(&"step-down".to_owned()));
        assert!(offered(&["transfer"], "--").await.contains(&"--namespace".to_owned()));
        assert_eq!(offered(&["status", "-o"], "").await, ["json", "yaml"]);
    }
}
