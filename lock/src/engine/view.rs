//! What a caller asks of the engine, and what it is shown.

use serde_json::value::RawValue;

use crate::{Access, LockPath, Mode, Problem, Reason, Time, Token};

/// What a claim contends for.
#[derive(Clone, Debug)]
pub struct ClaimSpec {
    /// The lock.
    pub lock: LockPath,
    /// Each key is a lock of its own, under the same definition.
    pub key: Option<String>,
    /// Whether it reads or writes.
    pub access: Access,
    /// JSON that other contenders are shown.
    pub data: Option<Box<RawValue>>,
    /// After a grant ends, go to the back of the queue rather than pause.
    pub rejoin: bool,
    /// Lets the next waiter [take over](crate::takeover) as soon as the promises of a silent holder are over.
    pub allows_takeover: bool,
}

impl ClaimSpec {
    /// One grant to write under the lock itself.
    pub fn new(lock: LockPath) -> ClaimSpec {
        ClaimSpec { lock, key: None, access: Access::Write, data: None, rejoin: false, allows_takeover: false }
    }
}

/// How far a claim is from holding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It is paused, and stays out of the queue.
    Idle,
    /// It is in the queue, or on its way there.
    Waiting,
    /// It has the grant, and can make promises.
    Held,
    /// It makes no new promise, except in a promisee's grace, and its node is not gone yet.
    Releasing,
}

impl State {
    /// As the socket spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            State::Idle => "idle",
            State::Waiting => "waiting",
            State::Held => "held",
            State::Releasing => "releasing",
        }
    }
}

/// A claim as it stands. `Held` here promises nothing: only `Engine::promise` does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    /// How far it is from holding.
    pub state: State,
    /// While held or releasing.
    pub token: Option<Token>,
    /// Its node's sequence number, while that holds or waits for another.
    pub sequence: Option<i64>,
    /// While held, what its node has, which lags a downgrade.
    pub access: Access,
    /// Once the definition is known.
    pub mode: Option<Mode>,
    /// None exactly while held.
    pub why: Option<Problem>,
    /// While held or in a promisee's grace, the end of its lease.
    pub lease_until: Time,
}

impl View {
    /// The reason of `why`.
    pub fn reason(&self) -> Option<Reason> {
        self.why.as_ref().map(|why| why.reason)
    }
}
