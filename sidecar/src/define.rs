//! `zklock define` and `zklock retire`: what the operator does, for use without Kubernetes.

use std::time::Duration;

use anyhow::bail;
use clap::ValueEnum;
use tokio::time::{Instant, sleep, timeout};
use zklock_lock::acl::Guard;
use zklock_lock::zk::{Applied, Ensemble, Store};
use zklock_lock::{Definition, Interop, LockPath, Mode, Problem, Reason, Recipe, duration};

use crate::zookeeper;

/// How long ZooKeeper may fail to answer before the command gives up.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Target {
    /// The lock's name
    name: String,
    #[command(flatten)]
    zookeeper: zookeeper::Flags,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Who may hold at once. It cannot be changed later
    #[arg(long, value_enum, default_value = "exclusive")]
    mode: ModeFlag,
    /// How many may hold a semaphore [default: 1]
    #[arg(long, value_name = "N")]
    permits: Option<u32>,
    /// About how long a dead holder blocks the rest
    #[arg(long, value_name = "D", default_value = "10s", value_parser = duration::parse, allow_hyphen_values = true)]
    session_timeout: Duration,
    /// An extra wait after a holder vanished without releasing
    #[arg(long, value_name = "D", default_value = "0s", value_parser = duration::parse, allow_hyphen_values = true)]
    lock_delay: Duration,
    /// Drain the holders, and grant nothing until the lock is defined again without this flag
    #[arg(long)]
    suspend: bool,
    /// Contend at this znode, with programs outside zklock. It cannot be changed later
    #[arg(long, requires = "recipe")]
    path: Option<String>,
    /// What those programs use
    #[arg(long, value_enum, requires = "path")]
    recipe: Option<RecipeFlag>,
}

#[derive(Clone, Copy, ValueEnum)]
enum ModeFlag {
    Exclusive,
    ReadWrite,
    Semaphore,
}

#[derive(Clone, Copy, ValueEnum)]
enum RecipeFlag {
    Curator,
    CuratorLeaderLatch,
    Kazoo,
}

impl Args {
    fn definition(&self) -> anyhow::Result<Definition> {
        let mode = match self.mode {
            ModeFlag::Exclusive => Mode::Exclusive,
            ModeFlag::ReadWrite => Mode::ReadWrite,
            ModeFlag::Semaphore => Mode::Semaphore,
        };
        if self.permits.is_some() && mode != Mode::Semaphore {
            bail!("--permits is for semaphores only: remove it, or add --mode semaphore");
        }
        let recipe = self.recipe.map(|recipe| match recipe {
            RecipeFlag::Curator => Recipe::Curator,
            RecipeFlag::CuratorLeaderLatch => Recipe::CuratorLeaderLatch,
            RecipeFlag::Kazoo => Recipe::Kazoo,
        });
        let definition = Definition {
            mode,
            permits: self.permits.unwrap_or(1),
            session_timeout: self.session_timeout,
            lock_delay: self.lock_delay,
            suspend: self.suspend,
            interop: self.path.clone().zip(recipe).map(|(path, recipe)| Interop { path, recipe }),
            ..Definition::default()
        };
        definition.check()?;
        Ok(definition)
    }

    pub async fn define(self) -> anyhow::Result<()> {
        let (definition, (lock, ensemble)) = (self.definition()?, self.target.resolve()?);
        let guard = if ensemble.credentials()?.identify() { Guard::Creator } else { Guard::Open };
        let mut told = String::new();
        let mut tell = |news: String| {
            if news != told {
                eprintln!("zklock: {news}");
                told = news;
            }
        };
        persist(&ensemble, definition.session_timeout, async |store| {
            let applied = store.apply(&lock, &definition, &guard).await?;
            let refusal = definition.refuses_timeout(store.client().session_timeout());
            Ok(match (applied, refusal) {
                (Applied::Draining, _) => {
                    tell(format!("waiting for the contenders of the deleted {lock} to leave"));
                    Some(POLL)
                }
                (_, Some(problem)) => {
                    tell(format!("warning: {lock} is defined, but cannot be granted. {problem}, and define it again"));
                    None
                }
                (Applied::Settling(left), None) => {
                    let timeout = duration::format(definition.session_timeout);
                    tell(format!(
                        "ZooKeeper's data is new: waiting up to {timeout}, in case older grants are still running"
                    ));
                    Some(left)
                }
                (Applied::Ready, None) => None,
            })
        })
        .await?;
        println!("{lock} defined");
        Ok(())
    }
}

impl Target {
    fn resolve(&self) -> Result<(LockPath, Ensemble), Problem> {
        Ok((LockPath::new(&self.zookeeper.namespace, &self.name)?, self.zookeeper.ensemble()?))
    }

    pub async fn retire(self) -> anyhow::Result<()> {
        let (lock, ensemble) = self.resolve()?;
        persist(&ensemble, PATIENCE, async |store| {
            if store.read(&lock).await?.is_some_and(|stored| stored.definition.is_ok_and(|d| d.owner.is_some())) {
                return Err(Reason::OwnedElsewhere
                    .because(format!("{lock} belongs to an operator: delete its DistributedLock")));
            }
            Ok((!store.retire(&lock).await?).then_some(POLL))
        })
        .await?;
        println!("{lock} retired");
        Ok(())
    }
}

/// Repeats `step` after each pause that it asks for, and after failures that may pass.
async fn persist(
    ensemble: &Ensemble,
    session_timeout: Duration,
    mut step: impl AsyncFnMut(&Store) -> Result<Option<Duration>, Problem>,
) -> Result<(), Problem> {
    let (mut connected, mut give_up) = (None, Instant::now() + PATIENCE);
    loop {
        let attempt = async {
            let store = match connected.take() {
                Some(store) => store,
                None => Store::new(ensemble.connect(session_timeout).await?),
            };
            let silent =
                |_| Reason::ZooKeeperUnreachable.because("ZooKeeper stopped answering: check that it has a quorum");
            Ok((timeout(PATIENCE, step(&store)).await.map_err(silent)??, store))
        };
        let outcome: Result<_, Problem> = attempt.await;
        match outcome {
            Ok((None, store)) => {
                store.close().await;
                return Ok(());
            }
            Ok((Some(pause), store)) => {
                sleep(pause).await;
                (connected, give_up) = (Some(store), Instant::now() + PATIENCE);
            }
            Err(problem) => {
                if !matches!(problem.reason, Reason::ZooKeeperUnreachable | Reason::ZooKeeperError)
                    || Instant::now() >= give_up
                {
                    return Err(problem);
                }
                sleep(POLL).await;
            }
        }
    }
}
