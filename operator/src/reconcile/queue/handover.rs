//! Step-down and transfer: turns a request into a range of tokens, and follows it to its end. Pure.
//!
//! A request names one grant, and a range ends at a token that already exists. Tokens only rise, so neither can
//! act twice.
//!
//! ```text
//!           the range is written                no contender is left in the range
//!  request ─────────────────────► InProgress ─┬─► Completed: SteppedDown, Transferred
//!     │                           (Draining)  └─► Refused: TargetLeft
//!     ├─► Completed: AlreadyHolder
//!     └─► Refused: GrantNotFound, TargetNotWaiting, ForeignContender
//! ```

use zklock_lock::zk::Snapshot;
use zklock_lock::{Handover as Range, Token};

use crate::crd::{Handover, HandoverStatus, Outcome};

/// All that matters here of a contender.
pub struct QueuedContender<'a> {
    name: &'a str,
    token: Token,
    holds: bool,
    foreign: bool,
}

/// The holders and then the waiters.
pub fn contenders(snapshot: &Snapshot) -> Vec<QueuedContender<'_>> {
    let all = snapshot.holders.iter().chain(&snapshot.waiters).enumerate();
    all.map(|(position, contender)| QueuedContender {
        name: &contender.name,
        token: contender.token,
        holds: position < snapshot.holders.len(),
        foreign: contender.foreign,
    })
    .collect()
}

/// Returns the request's status, and the range to write if it is to begin now.
///
/// `recorded` is the last status of this or an earlier request, and `written` is the range in the stored definition.
pub fn advance(
    request: &Handover,
    recorded: Option<&HandoverStatus>,
    written: Option<Range>,
    queue: &[QueuedContender],
) -> (HandoverStatus, Option<Range>) {
    let Handover { token, to, id } = request;
    let status = |outcome, reason: &str, message: String| HandoverStatus {
        token: token.clone(),
        to: to.clone(),
        id: id.clone(),
        outcome,
        reason: reason.into(),
        message,
    };
    let own = recorded.filter(|recorded| (&recorded.token, &recorded.to, &recorded.id) == (token, to, id));
    if let Some(ended) = own.filter(|own| own.outcome != Outcome::InProgress) {
        return (ended.clone(), None);
    }
    let draining = || status(Outcome::InProgress, "Draining", "waiting for the holder to drain and release".into());

    // A leader may have written the range and stopped before it recorded that.
    let unrecorded = recorded.is_none_or(|recorded| recorded.token != *token);
    // Placement may have written one for the same holder, with another target. While it holds, the request can begin.
    let still_holds = queue.iter().any(|contender| contender.holds && contender.token.to_string() == *token);
    let may_have_begun = own.is_some() || (unrecorded && !still_holds);
    let begun = written.filter(|range| range.first.to_string() == *token && may_have_begun);
    if let Some(range) = begun {
        let leads = |name: &str| {
            queue.iter().enumerate().any(|(n, contender)| contender.name == name && (contender.holds || n == 0))
        };
        let outcome = match to {
            _ if within(range, queue).next().is_some() => draining(),
            None => status(Outcome::Completed, "SteppedDown", "the holder has released".into()),
            Some(to) if leads(to) => status(Outcome::Completed, "Transferred", format!("the lock has passed to {to}")),
            Some(to) => {
                status(Outcome::Refused, "TargetLeft", format!("the holder has released, but {to} lost its place"))
            }
        };
        return (outcome, None);
    }

    let refused = |reason, message| (status(Outcome::Refused, reason, message), None);
    let holder = queue.iter().find(|contender| contender.holds && contender.token.to_string() == *token);
    let Some(first) = holder.map(|holder| holder.token) else {
        return refused("GrantNotFound", format!("no holder has the token {token}: take it from status.holders"));
    };
    let last = match to {
        None => first,
        Some(to) => match queue.iter().find(|contender| contender.name == to) {
            Some(target) if target.holds => {
                return (status(Outcome::Completed, "AlreadyHolder", format!("{to} holds the lock already")), None);
            }
            Some(target) if target.token > first => Token(target.token.0 - 1),
            _ => return refused("TargetNotWaiting", format!("{to} is not waiting for this lock: name one that is")),
        },
    };
    let range = Range { first, last };
    match within(range, queue).find(|contender| contender.foreign) {
        Some(QueuedContender { name, .. }) => refused(
            "ForeignContender",
            format!("{name} is in the way and is not a zklock client: stop it by its own means"),
        ),
        None => (draining(), Some(range)),
    }
}

fn within<'a>(range: Range, queue: &'a [QueuedContender]) -> impl Iterator<Item = &'a QueuedContender<'a>> {
    queue.iter().filter(move |contender| range.contains(contender.token))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first holds.
    fn queue(contenders: &[(&'static str, i64)]) -> Vec<QueuedContender<'static>> {
        let contender = |(n, &(name, token))| QueuedContender {
            name,
            token: Token(token),
            holds: n == 0,
            foreign: name == "curator",
        };
        contenders.iter().enumerate().map(contender).collect()
    }

    fn request(token: i64, to: Option<&str>) -> Handover {
        Handover { token: token.to_string(), to: to.map(String::from), id: None }
    }

    #[test]
    fn a_transfer_sends_back_everyone_ahead_of_its_target_and_ends_when_they_have_gone() {
        let request = request(10, Some("c"));
        let (begun, range) = advance(&request, None, None, &queue(&[("a", 10), ("b", 20), ("c", 30)]));
        assert_eq!(range, Some(Range { first: Token(10), last: Token(29) }));
        let after = |contenders| advance(&request, Some(&begun), range, &queue(contenders)).0.reason;
        assert_eq!(after(&[("a", 10), ("c", 30), ("b", 40)]), "Draining");
        assert_eq!(after(&[("c", 30), ("b", 40), ("a", 50)]), "Transferred");
        assert_eq!(after(&[("b", 40), ("a", 50)]), "TargetLeft");
    }

    #[test]
    fn a_replayed_request_moves_nothing_whatever_was_forgotten() {
        let request = request(10, None);
        let (begun, range) = advance(&request, None, None, &queue(&[("a", 10)]));
        for (recorded, written) in [(Some(&begun), range), (None, range), (Some(&begun), None), (None, None)] {
            let (status, range) = advance(&request, recorded, written, &queue(&[("a", 11)]));
            assert_eq!(range, None);
            assert_ne!(status.outcome, Outcome::InProgress);
        }
    }

    #[test]
    fn a_refused_request_stays_refused_until_it_is_made_again() {
        let mut request = request(10, Some("b"));
        let (refused, _) = advance(&request, None, None, &queue(&[("a", 10)]));
        assert_eq!(refused.reason, "TargetNotWaiting");
        let later = queue(&[("a", 10), ("b", 20)]);
        assert_eq!(advance(&request, Some(&refused), None, &later), (refused.clone(), None));
        request.id = Some("again".into());
        assert!(advance(&request, Some(&refused), None, &later).1.is_some());
    }

    #[test]
    fn a_transfer_overrides_a_move_that_placement_has_begun() {
        let written = Some(Range { first: Token(10), last: Token(10) });
        let (_, range) = advance(&request(10, Some("c")), None, written, &queue(&[("a", 10), ("b", 20), ("c", 30)]));
        assert_eq!(range, Some(Range { first: Token(10), last: Token(29) }));
    }

    #[test]
    fn no_holder_is_drained_for_a_transfer_that_a_foreign_waiter_would_win() {
        let (status, range) =
            advance(&request(10, Some("c")), None, None, &queue(&[("a", 10), ("curator", 20), ("c", 30)]));
        assert_eq!((status.reason.as_str(), range), ("ForeignContender", None));
    }
}
