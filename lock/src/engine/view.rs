//! What a caller asks of the engine, and what it is shown.

use serde_json::value::RawValue;

use crate::{Access, LockPath, Mode, Problem, Reason, Time, Token};

#[derive(Clone, Debug)]
pub struct Want {
    pub lock: LockPath,
    pub key: Option<String>,
    pub access: Access,
    pub data: Option<Box<RawValue>>,
    /// After a grant ends, go to the back of the queue rather than pause.
    pub rejoin: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Idle,
    Waiting,
    Held,
    Releasing,
}

impl State {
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
    pub state: State,
    /// While held or releasing.
    pub token: Option<Token>,
    pub access: Access,
    /// Once the definition is known.
    pub mode: Option<Mode>,
    /// None exactly while held.
    pub why: Option<Problem>,
    pub lease_until: Time,
}

impl View {
    pub fn reason(&self) -> Option<Reason> {
        self.why.as_ref().map(|why| why.reason)
    }
}
