//! `zklock define` and `zklock retire`: what the operator does, for use without Kubernetes.

use std::time::Duration;

use anyhow::bail;
use clap::ValueEnum;
use tokio::time::{Instant, sleep, timeout};
use zklock_contract::serve::ZooKeeper;
use zklock_lock::acl::Policy;
use zklock_lock::zk::{Applied, Ensemble, Store, is_server_too_old};
use zklock_lock::{Definition, Interop, LockPath, Mode, Problem, Reason, Recipe, duration};

use crate::client::patience::say;
use crate::client::print;
use crate::zookeeper;

/// How long ZooKeeper may fail to answer before the command gives up.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct StoredLock {
    /// The lock's name
    name: String,
    #[command(flatten)]
    zookeeper: ZooKeeper,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    stored: StoredLock,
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
        let (definition, (lock, ensemble)) = (self.definition()?, self.stored.resolve()?);
        let policy = if ensemble.credentials()?.identify() { Policy::Creator } else { Policy::Open };
        let mut told = String::new();
        let mut tell = |news: String| {
            if news != told {
                say(&news);
                told = news;
            }
        };
        persist(&ensemble, definition.session_timeout, async |store| {
            let applied = store.apply(&lock, &definition, &policy).await?;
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
        print(format_args!("{lock} defined"))
    }
}

impl StoredLock {
    fn resolve(&self) -> Result<(LockPath, Ensemble), Problem> {
        Ok((LockPath::new(&self.zookeeper.namespace, &self.name)?, zookeeper::ensemble(&self.zookeeper)?))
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
        print(format_args!("{lock} retired"))
    }
}

/// Repeats `step` after each pause that it asks for, and after failures that may pass.
async fn persist(
    ensemble: &Ensemble,
    session_timeout: Duration,
    mut step: impl AsyncFnMut(&Store) -> Result<Option<Duration>, Problem>,
) -> Result<(), Problem> {
    let mut connected: Option<Store> = None;
    let mut give_up = Instant::now() + PATIENCE;
    loop {
        let attempt = async {
            let store = match connected.take() {
                Some(store) if store.is_connected() => store,
                _ => Store::new(ensemble.connect(session_timeout).await?),
            };
            match timeout(PATIENCE, step(&store)).await {
                Ok(pause) => Ok((pause?, store)),
                Err(_) => {
                    Err(Reason::ZooKeeperUnreachable.because("ZooKeeper stopped answering: check that it has a quorum"))
                }
            }
        };
        match attempt.await {
            Ok((None, store)) => {
                store.close().await;
                return Ok(());
            }
            Ok((Some(pause), store)) => {
                sleep(pause).await;
                connected = Some(store);
                give_up = Instant::now() + PATIENCE;
            }
            Err(problem) if may_pass(&problem) && Instant::now() < give_up => sleep(POLL).await,
            Err(problem) => return Err(problem),
        }
    }
}

fn may_pass(problem: &Problem) -> bool {
    matches!(problem.reason, Reason::ZooKeeperUnreachable | Reason::ZooKeeperError) && !is_server_too_old(problem)
}
