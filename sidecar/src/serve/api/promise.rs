//! The part that the answers about a declared lock and about a hold share.

use serde::Serialize;
use utoipa::ToSchema;
use zklock_lock::{Problem, Reason, Time};

/// What every answer about a grant says.
#[derive(Clone, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Promise {
    /// Whether this answer is a promise that nobody else is granted the lock for `validForMs`. While `releasing`, it
    /// is one only for a stream or a hold that asked for a `grace`.
    pub held: bool,
    /// Count it from when the request was sent.
    pub valid_for_ms: u64,
    /// The promise's end on this machine's CLOCK_BOOTTIME, which stays right however late the answer is read.
    pub valid_until_boot_ms: u64,
    /// Why it is not held or is releasing, as one fixed CamelCase word.
    #[schema(value_type = Option<String>, required)]
    pub reason: Option<Reason>,
    /// The same for a person, with what to do.
    #[schema(required)]
    pub message: Option<String>,
}

impl Promise {
    /// During a grace there is both an end and a reason.
    pub fn new(until: Option<Time>, why: Option<Problem>) -> Promise {
        let end = until.unwrap_or_default();
        Promise {
            held: until.is_some(),
            valid_for_ms: (end - Time::now()).as_millis() as u64,
            valid_until_boot_ms: end.as_millis(),
            reason: why.as_ref().map(|why| why.reason),
            message: why.map(|why| why.message.into_owned()),
        }
    }
}
