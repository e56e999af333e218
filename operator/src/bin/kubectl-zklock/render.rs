//! A lock's status, in words and tables.

use std::io::Write;

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use tabwriter::TabWriter;
use zklock_operator::crd::{Access, Contender, DistributedLock, DistributedLockStatus, Explanation, Mode, Outcome};

const UNSEEN: &str = "the operator has not seen this lock yet; check that it is running";

pub fn print(text: &str) -> anyhow::Result<()> {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

/// Contenders choose their own names, which must not be able to add a row or drive the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub fn title(lock: &DistributedLock) -> String {
    format!("{}/{}", lock.namespace().unwrap_or_default(), lock.name_any())
}

pub fn names(contenders: &[Contender]) -> String {
    let names: Vec<String> = contenders.iter().map(|contender| printable(&contender.name)).collect();
    if names.is_empty() { "nobody".to_owned() } else { names.join(", ") }
}

/// Who holds now, as a clause.
pub fn holding(lock: &DistributedLock) -> String {
    match lock.status.as_ref().map_or(&[][..], |status| &status.holders) {
        [] => format!("nobody holds it: {}", why_unheld(lock)),
        [holder] => format!("now held by {} with token {}", printable(&holder.name), holder.token),
        holders => format!("now held by {}", names(holders)),
    }
}

pub fn why_unheld(lock: &DistributedLock) -> String {
    let status = lock.status.as_ref();
    status.and_then(|status| fault(status, "Held").or_else(|| fault(status, "Ready"))).unwrap_or_else(|| UNSEEN.into())
}

/// The explanation of a condition that is not true.
fn fault(status: &DistributedLockStatus, kind: &str) -> Option<String> {
    let condition = status.condition(kind).filter(|condition| condition.status != "True")?;
    Some(format!("{} ({})", printable(&condition.message), condition.reason))
}

pub fn describe(lock: &DistributedLock, now: Timestamp) -> String {
    let unseen = DistributedLockStatus::default();
    let status = lock.status.as_ref().unwrap_or(&unseen);
    let mut lines = vec![format!("Lock:\t{}", title(lock)), format!("Mode:\t{}", settings(lock))];
    lines.push(match &status.holders[..] {
        [] => format!("Holder:\tnobody: {}", why_unheld(lock)),
        [_] => format!("Holder:\t{}", names(&status.holders)),
        _ => format!("Holders:\t{}", status.holding),
    });
    lines.push(format!("Waiting:\t{}", status.waiting));
    if let Some(fault) = fault(status, "Ready").filter(|fault| *fault != why_unheld(lock) || status.holding > 0) {
        lines.push(format!("Not ready:\t{fault}"));
    }
    if !status.conditions.is_empty() && status.observed_generation < lock.metadata.generation {
        lines.push("Stale:\tthe operator has not seen the latest change yet; check that it is running".to_owned());
    }
    if let Some(handover) = status.handover.as_ref().filter(|handover| handover.outcome == Outcome::InProgress) {
        lines.push(format!("Handover:\t{}", printable(&handover.message)));
    }
    if let Some(placement) = &status.placement {
        let explanations =
            [("Placement", &placement.holder), ("Next", &placement.next), ("Last move", &placement.last_move)];
        for (heading, explanation) in explanations {
            if let Some(Explanation { reason, message, .. }) = explanation {
                lines.push(format!("{heading}:\t{} ({})", printable(message), printable(reason)));
            }
        }
    }
    if !status.strays.is_empty() {
        lines.push(format!("Strays:\t{}", printable(&status.strays.join(", "))));
    }
    if !status.holders.is_empty() || !status.waiters.is_empty() {
        lines.extend([String::new(), "POSITION\tNAME\tTOKEN\tTENURE".to_owned()]);
        lines.extend(status.holders.iter().map(|holder| row("holder", holder, now)));
        lines.extend(unlisted(status.holding, &status.holders));
        lines.extend(status.waiters.iter().zip(1..).map(|(waiter, place)| row(&place.to_string(), waiter, now)));
        lines.extend(unlisted(status.waiting, &status.waiters));
    }
    let mut table = TabWriter::new(Vec::new()).padding(3);
    table.write_all((lines.join("\n") + "\n").as_bytes()).expect("writing to memory cannot fail");
    String::from_utf8_lossy(&table.into_inner().expect("writing to memory cannot fail")).into_owned()
}

fn settings(lock: &DistributedLock) -> String {
    let spec = &lock.spec;
    let in_force = lock.status.as_ref().and_then(|status| status.session_timeout.as_ref());
    let settings = [
        Some(format!("{:?}", spec.mode)),
        (spec.mode == Mode::Semaphore).then(|| format!("permits {}", spec.permits.unwrap_or(1))),
        Some(format!("session timeout {}", in_force.unwrap_or(&spec.session_timeout))),
        (spec.lock_delay != "0s").then(|| format!("lock delay {}", spec.lock_delay)),
        spec.interop.as_ref().map(|interop| format!("shared with {:?} at {}", interop.recipe, interop.path)),
        spec.suspend.then(|| "suspended".to_owned()),
    ];
    settings.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn row(position: &str, contender: &Contender, now: Timestamp) -> String {
    let access = match contender.access {
        Some(Access::Read) => " (read)",
        Some(Access::Write) => " (write)",
        None => "",
    };
    let foreign = if contender.foreign { " (foreign)" } else { "" };
    let tenure = contender.since.as_ref().map_or("-".to_owned(), |since| age(now.as_second() - since.0.as_second()));
    format!("{position}\t{}{access}{foreign}\t{}\t{tenure}", printable(&contender.name), contender.token)
}

fn unlisted(count: i32, listed: &[Contender]) -> Option<String> {
    let more = usize::try_from(count).ok()?.checked_sub(listed.len()).filter(|more| *more > 0)?;
    Some(format!("...\tand {more} more\t\t"))
}

/// The two largest units. This machine's clock may be behind the operator's.
fn age(seconds: i64) -> String {
    match seconds.max(0) {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m{}s", s / 60, s % 60),
        s @ ..86_400 => format!("{}h{}m", s / 3600, s % 3600 / 60),
        s => format!("{}d{}h", s / 86_400, s % 86_400 / 3600),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn described(status: Value) -> String {
        let lock = json!({"metadata": {"name": "job", "namespace": "shop"}, "spec": {}, "status": status});
        describe(&serde_json::from_value(lock).unwrap(), "2027-01-01T01:02:03Z".parse().unwrap())
    }

    #[test]
    fn the_holder_and_its_tenure_come_before_the_queue_in_order() {
        let text = described(json!({
            "holders": [{"name": "web-1", "token": "7", "since": "2027-01-01T00:00:00Z"}], "holding": 1,
            "waiters": [{"name": "web-2", "token": "8"}, {"name": "web-0", "token": "9"}], "waiting": 5,
        }));
        let rows: Vec<String> =
            text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        assert_eq!(rows[6..], ["holder web-1 7 1h2m", "1 web-2 8 -", "2 web-0 9 -", "... and 3 more"]);
    }

    #[test]
    fn a_lock_without_a_status_points_at_the_operator() {
        assert!(described(json!({"observedGeneration": -1})).contains("nobody: the operator has not seen this lock"));
    }

    #[test]
    fn a_contenders_name_stays_text() {
        let text = described(json!({"waiters": [{"name": "a\n\u{1b}[2J\tb", "token": "8"}], "waiting": 1}));
        assert!(text.contains(r"a\n\u{1b}[2J\tb"), "{text}");
    }
}
