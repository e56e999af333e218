//! `kubectl zklock status`: fetching and watching.

use std::collections::HashMap;
use std::pin::pin;

use anyhow::Result;
use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};
use serde::Serialize;
use serde_json::json;
use zklock_operator::crd::DistributedLock;

use crate::cluster::{Connection, explain, lock_name};
use crate::render::{describe, print, title};

#[derive(clap::Args)]
pub struct Args {
    /// The lock [default: every lock in the namespace]
    #[arg(value_parser = lock_name)]
    name: Option<String>,
    /// Look in every namespace
    #[arg(long, short = 'A')]
    all_namespaces: bool,
    /// Show only the locks that match this label selector
    #[arg(long, short = 'l', conflicts_with = "name")]
    selector: Option<String>,
    /// Print the resources themselves
    #[arg(long, short, value_name = "FORMAT")]
    output: Option<Format>,
    /// Keep running, and show each lock again when it changes
    #[arg(long, short)]
    watch: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Json,
    Yaml,
}

impl Format {
    fn write(self, value: &impl Serialize) -> Result<String> {
        Ok(match self {
            Self::Json => serde_json::to_string_pretty(value)? + "\n",
            Self::Yaml => serde_yaml::to_string(value)?,
        })
    }
}

pub async fn show(connection: &Connection, args: Args) -> Result<()> {
    let api = if args.all_namespaces { Api::all(connection.client.clone()) } else { connection.locks() };
    let params = ListParams {
        field_selector: args.name.as_ref().map(|name| format!("metadata.name={name}")),
        label_selector: args.selector.clone(),
        ..ListParams::default()
    };
    // A watch starts with this request too, so that a wrong name or a missing right fails at once.
    let one = args.name.as_ref().filter(|_| !args.all_namespaces);
    let mut locks = match one {
        Some(name) => vec![connection.ask(api.get(name)).await?],
        None => connection.ask(api.list(&params)).await?.items,
    };
    if args.watch {
        return watch(api, params, args.output).await;
    }
    locks.iter_mut().for_each(|lock| lock.metadata.managed_fields = None);
    match args.output {
        Some(format) if one.is_some() => print(&format.write(&locks[0])?),
        Some(format) => print(&format.write(&json!({"apiVersion": "v1", "kind": "List", "items": locks}))?),
        None if locks.is_empty() => {
            let place = format!(" in {} namespace", connection.client.default_namespace());
            eprintln!("No locks found{}.", if args.all_namespaces { "" } else { &place });
            Ok(())
        }
        None => print(&locks.iter().map(|lock| describe(lock, Timestamp::now())).collect::<Vec<_>>().join("\n")),
    }
}

async fn watch(api: Api<DistributedLock>, params: ListParams, format: Option<Format>) -> Result<()> {
    let ListParams { field_selector, label_selector, .. } = params;
    let config = watcher::Config { field_selector, label_selector, ..watcher::Config::default() };
    let mut events = pin!(watcher(api, config).default_backoff());
    // A reconnection lists everything again, and what has not changed is not worth showing twice.
    let mut shown = HashMap::new();
    while let Some(event) = events.next().await {
        let (mut lock, deleted) = match event {
            Ok(watcher::Event::InitApply(lock) | watcher::Event::Apply(lock)) => (lock, false),
            Ok(watcher::Event::Delete(lock)) => (lock, true),
            Ok(watcher::Event::Init | watcher::Event::InitDone) => continue,
            Err(error) => {
                eprintln!("warning: still trying to watch: {}", explain(&error.into()));
                continue;
            }
        };
        if deleted {
            shown.remove(&lock.uid());
        } else if shown.insert(lock.uid(), lock.resource_version()) == Some(lock.resource_version()) {
            continue;
        }
        lock.metadata.managed_fields = None;
        print(&match format {
            Some(Format::Json) => Format::Json.write(&lock)?,
            Some(Format::Yaml) => format!("---\n{}", Format::Yaml.write(&lock)?),
            None if deleted => format!("Lock {} was deleted.\n\n", title(&lock)),
            None => describe(&lock, Timestamp::now()) + "\n",
        })?;
    }
    Ok(())
}
