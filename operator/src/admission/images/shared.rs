//! The ConfigMap through which replicas share answers, so that one asks the registry and the others wait for it.
//!
//! It is only a cache. If it is missing, or the API server is slow, each replica asks for itself.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::answer::{Answer, Query, is_within};
use crate::cluster::api;

/// How long to wait for another replica, which may have died.
const TURN: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);
/// For one read and write of the ConfigMap.
const API_PATIENCE: Duration = Duration::from_secs(1);
/// Past this the oldest entries go. A usual one has under 1 KiB.
const SIZE_LIMIT: usize = 256 << 10;

pub struct SharedAnswers {
    api: Api<ConfigMap>,
    name: String,
    /// Keeps this replica's writes from conflicting with each other.
    writing: Mutex<()>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    answer: Option<Answer>,
    /// Set while a replica asks the registry.
    asking_since: Option<SystemTime>,
}

enum Turn {
    Theirs,
    /// With the last answer. If that is fresh, nobody need ask.
    Ours(Option<Answer>),
}

impl SharedAnswers {
    pub fn new(client: Client, namespace: &str, name: String) -> Self {
        SharedAnswers { api: Api::namespaced(client, namespace), name, writing: Mutex::default() }
    }

    /// The last answer, once no other replica is asking. Unless it is fresh, the caller must ask and then `publish`.
    pub async fn take_turn(&self, key: &str, query: &Query) -> Option<Answer> {
        let waiting = async {
            loop {
                match tokio::time::timeout(API_PATIENCE, self.try_turn(key, query)).await {
                    Ok(Ok(Turn::Ours(answer))) => return answer,
                    Ok(Ok(Turn::Theirs)) => tokio::time::sleep(POLL).await,
                    Ok(Err(error)) if error.is_conflict() => {}
                    Ok(Err(error)) => {
                        tracing::warn!(%error, config_map = self.name, "cannot share look-ups with other replicas");
                        return None;
                    }
                    Err(_) => return None,
                }
            }
        };
        tokio::time::timeout(TURN + API_PATIENCE, waiting).await.unwrap_or_default()
    }

    async fn try_turn(&self, key: &str, query: &Query) -> Result<Turn, api::Error> {
        let _writing = self.writing.lock().await;
        let mut map = api::call(self.api.get(&self.name)).await?;
        let data = map.data.get_or_insert_default();
        let mut entry = data.get(key).map(|text| Entry::parse(text)).unwrap_or_default();
        let now = SystemTime::now();
        if entry.answer.as_ref().is_some_and(|answer| answer.is_fresh(query, now)) {
            return Ok(Turn::Ours(entry.answer));
        }
        if entry.asking_since.is_some_and(|since| is_within(since, TURN, now)) {
            return Ok(Turn::Theirs);
        }
        entry.asking_since = Some(now);
        insert(data, key, &entry);
        api::save(&self.api, &map).await?;
        Ok(Turn::Ours(entry.answer))
    }

    /// Ends this replica's turn.
    pub async fn publish(&self, key: &str, answer: Answer) {
        let entry = Entry { answer: Some(answer), asking_since: None };
        let writing = async {
            let _writing = self.writing.lock().await;
            while let Ok(mut map) = api::call(self.api.get(&self.name)).await {
                insert(map.data.get_or_insert_default(), key, &entry);
                if !api::save(&self.api, &map).await.is_err_and(|error| error.is_conflict()) {
                    break;
                }
            }
        };
        // If this fails, the turn lapses.
        let _ = tokio::time::timeout(TURN, writing).await;
    }
}

impl Entry {
    /// One that cannot be read, as another version's may be, counts as empty.
    fn parse(text: &str) -> Entry {
        serde_json::from_str(text).unwrap_or_default()
    }

    fn changed(&self) -> Option<SystemTime> {
        self.asking_since.or(self.answer.as_ref().map(|answer| answer.time))
    }
}

fn insert(data: &mut BTreeMap<String, String>, key: &str, entry: &Entry) {
    data.insert(key.to_owned(), serde_json::json!(entry).to_string());
    let mut size: usize = data.iter().map(|(key, text)| key.len() + text.len()).sum();
    if size <= SIZE_LIMIT {
        return;
    }
    let mut oldest_last: Vec<_> = data.iter().map(|(key, text)| (Entry::parse(text).changed(), key.clone())).collect();
    oldest_last.sort_by(|a, b| b.cmp(a));
    while size > SIZE_LIMIT
        && let Some((_, oldest)) = oldest_last.pop()
    {
        size -= oldest.len() + data.remove(&oldest).unwrap_or_default().len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admission::images::Failure;

    #[test]
    fn the_oldest_entries_make_room() {
        let query = Query { image: "app".into(), follows_tag: false, required: true, controller: None };
        let mut data = BTreeMap::new();
        for (second, key) in (0..).zip(["c", "a", "d", "b"]) {
            let failure = Failure::Refused("x".repeat(SIZE_LIMIT / 3));
            let answer = Answer::new(&query, Err(failure), None, SystemTime::UNIX_EPOCH + Duration::from_secs(second));
            insert(&mut data, key, &Entry { answer: Some(answer), asking_since: None });
        }
        assert_eq!(Vec::from_iter(data.keys()), ["b", "d"]);
    }
}
