//! Reading queues for callers, on the session that also carries the leases.
//!
//! Callers with the same question share one read. They only ever share one that begins after they asked, so no answer
//! is older than its request.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use zklock_lock::zk::query::{Answer, Question};
use zklock_lock::zk::{Contender, Locks};
use zklock_lock::{LockPath, Problem, Reason, Token};

use crate::serve::budget::{Budget, Charge, Priority};
use crate::serve::sidecar::Sidecar;

/// A long queue takes a request for each contender.
pub const LONGEST_READ: Duration = Duration::from_secs(30);
/// After a read, the same question rests this long for each name that was listed. However long a queue grows, reading
/// it then takes at most about 2 MB/s of the connection.
const REST_PER_NAME: Duration = Duration::from_micros(30);
/// Each copy of a whole queue can be megabytes, and all that share a read make theirs at once.
const MAX_CALLERS_OF_A_QUEUE: usize = 8;

/// What the replies to one read can take before their size is known: the longest listing, or a batch of large znodes.
const REPLIES: usize = 4 << 20;

/// The budget leaves room for one read's replies. So a read that cannot pay for its own waits for this.
static UNPAID_TURN: Semaphore = Semaphore::const_new(1);
/// A lease renewal waits behind the requests in flight, so only a few reads run at once.
static TURNS: Semaphore = Semaphore::const_new(8);
/// The callers that wait for the next read. A topic is here for as long as its task runs.
static WAITING: Mutex<BTreeMap<Topic, VecDeque<Caller>>> = Mutex::new(BTreeMap::new());

type Caller = oneshot::Sender<Result<SharedAnswer, Problem>>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topic {
    pub lock: LockPath,
    pub key: Option<String>,
    pub question: Question,
}

#[derive(Clone)]
pub struct SharedAnswer {
    pub answer: Arc<Answer>,
    /// How many got it, this caller included.
    pub callers: usize,
    _charge: Arc<Charge>,
}

fn waiting() -> MutexGuard<'static, BTreeMap<Topic, VecDeque<Caller>>> {
    WAITING.lock().expect("not poisoned")
}

fn too_late() -> Problem {
    Reason::ZooKeeperUnreachable.because("ZooKeeper did not answer in time: try again")
}

/// Gives up on `work` after `patience`.
pub async fn within<T>(patience: Duration, work: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    timeout(patience, work).await.map_err(|_| too_late())?
}

/// The answer of the next read of `topic`.
pub async fn ask(sidecar: &Sidecar, topic: Topic) -> Result<SharedAnswer, Problem> {
    let (caller, answer) = oneshot::channel();
    match waiting().entry(topic) {
        Entry::Occupied(mut entry) => entry.get_mut().push_back(caller),
        Entry::Vacant(entry) => {
            // In a task of its own, a read keeps its turn until ZooKeeper has answered, even if its callers hang up.
            tokio::spawn(read_while_asked(sidecar.locks.clone(), sidecar.budget.clone(), entry.key().clone()));
            entry.insert(VecDeque::from([caller]));
        }
    }
    answer.await.map_err(|_| too_late())?
}

pub async fn revoke(locks: &Locks, holders: &Answer, token: Token) -> Result<Arc<Contender>, Problem> {
    let _turn = TURNS.acquire().await;
    holders.revoke(&locks.client().await?, token).await
}

async fn read_while_asked(locks: Locks, budget: Arc<Budget>, topic: Topic) {
    loop {
        let turn = TURNS.acquire().await;
        let replies = budget.take(REPLIES, Priority::Optional);
        let unpaid_turn = if replies.is_err() { Some(UNPAID_TURN.acquire().await) } else { None };
        let Some(callers) = take_callers(&topic) else { return };
        let mut charge = budget.overdraw(0);
        let mut afford = |bytes: usize| charge.grow_to(bytes, Priority::Ordinary);
        let read = locks.ask(&topic.lock, topic.key.as_deref(), topic.question, &mut afford);
        let outcome = within(LONGEST_READ, read).await;
        drop((turn, unpaid_turn, replies));

        let listed = outcome.as_ref().map_or(0, |answer| answer.listed);
        let outcome = outcome.map(|answer| SharedAnswer {
            answer: Arc::new(answer),
            callers: callers.len(),
            _charge: Arc::new(charge),
        });
        for caller in callers {
            let _ = caller.send(outcome.clone());
        }
        drop(outcome);
        // Timers count whole milliseconds, and a short queue is not worth one.
        let rest = REST_PER_NAME * listed as u32;
        if rest >= Duration::from_millis(1) {
            sleep(rest).await;
        }
    }
}

/// The callers that the next read is for. With none left, it forgets the topic.
fn take_callers(topic: &Topic) -> Option<Vec<Caller>> {
    let mut waiting = waiting();
    let callers = waiting.get_mut(topic)?;
    callers.retain(|caller| !caller.is_closed());
    if callers.is_empty() {
        waiting.remove(topic);
        return None;
    }
    let count = match topic.question {
        Question::Queue => callers.len().min(MAX_CALLERS_OF_A_QUEUE),
        Question::Holders | Question::ConfirmedHolders => callers.len(),
    };
    Some(callers.drain(..count).collect())
}
