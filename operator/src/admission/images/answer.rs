//! What a registry last said of an image, and which pods that may serve. Pure: the time is a parameter.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::image::{Failure, Image, Lookup};

/// How long a tag is taken not to have moved, unless the pod's policy is `Always`.
const KEEP: Duration = Duration::from_secs(300);
/// With `Always`, an answer serves the pods that are made at once: those of one controller, and any of the same moment.
const KEEP_FOR_CONTROLLER: Duration = Duration::from_secs(10);
const KEEP_FOR_ANY: Duration = Duration::from_secs(1);
/// A failure that refuses pods is soon tried again. One that merely delays them is not.
const KEEP_REFUSAL: Duration = Duration::from_secs(2);
const KEEP_DELAY: Duration = Duration::from_secs(30);
/// How far ahead another replica's clock may be.
const CLOCK_SKEW: Duration = Duration::from_secs(5);

/// What one pod asks.
#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub image: String,
    /// The image is named by a tag, and its pull policy is `Always`.
    pub follows_tag: bool,
    /// The pod cannot be admitted without the answer. Otherwise only its stop signal is wanted.
    pub required: bool,
    /// The pod's controller, and its revision.
    pub controller: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    /// By the wall clock, since replicas share answers.
    pub time: SystemTime,
    controller: Option<String>,
    /// What was last read. It is kept while the registry is unavailable.
    pub image: Option<Image>,
    failure: Option<Failure>,
}

impl Answer {
    pub fn new(query: &Query, outcome: Result<Image, Failure>, known: Option<Image>, time: SystemTime) -> Answer {
        let (image, failure) = match outcome {
            Ok(image) => (Some(image), None),
            Err(failure @ Failure::Unavailable(_)) => (known, Some(failure)),
            Err(failure @ Failure::Refused(_)) => (None, Some(failure)),
        };
        Answer { time, controller: query.controller.clone(), image, failure }
    }

    pub fn is_fresh(&self, query: &Query, now: SystemTime) -> bool {
        let lifetime = if self.failure.is_some() {
            if query.required && self.fallback(query).is_none() { KEEP_REFUSAL } else { KEEP_DELAY }
        } else if !query.follows_tag {
            KEEP
        } else if query.controller.is_some() && query.controller == self.controller {
            KEEP_FOR_CONTROLLER
        } else {
            KEEP_FOR_ANY
        };
        is_within(self.time, lifetime, now)
    }

    pub fn lookup(&self, query: &Query) -> Lookup {
        match (&self.failure, self.fallback(query), &self.image) {
            (Some(failure), None, _) => Lookup::Failed(failure.clone()),
            (_, _, Some(image)) => Lookup::Found(image.clone()),
            (_, _, None) => Lookup::NotAsked,
        }
    }

    /// What serves while the registry does not, as a node's own copy would. `Always` runs no image on old news.
    pub fn fallback(&self, query: &Query) -> Option<&Image> {
        if query.follows_tag && query.required { None } else { self.image.as_ref() }
    }
}

/// Whether `lifetime` has not yet passed since `start`.
fn is_within(start: SystemTime, lifetime: Duration, now: SystemTime) -> bool {
    match now.duration_since(start) {
        Ok(age) => age < lifetime,
        Err(ahead) => ahead.duration() < CLOCK_SKEW,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1000 + seconds)
    }

    fn query(follows_tag: bool, controller: Option<&str>) -> Query {
        Query { image: "app:1".into(), follows_tag, required: true, controller: controller.map(str::to_owned) }
    }

    fn image() -> Image {
        Image { digest: "sha256:1".into(), platforms: [("amd64".into(), Default::default())].into() }
    }

    #[test]
    fn with_always_an_answer_serves_only_the_pods_that_are_made_at_once() {
        let answer = Answer::new(&query(true, Some("a")), Ok(image()), None, at(0));
        assert!(answer.is_fresh(&query(true, Some("b")), at(0)));
        assert!(!answer.is_fresh(&query(true, Some("b")), at(1)));
        assert!(answer.is_fresh(&query(true, Some("a")), at(9)));
        assert!(!answer.is_fresh(&query(true, Some("a")), at(10)));

        let bare = Answer::new(&query(true, None), Ok(image()), None, at(0));
        assert!(!bare.is_fresh(&query(true, None), at(1)));
        assert!(bare.is_fresh(&query(false, None), at(299)));
        assert!(!bare.is_fresh(&query(false, None), at(300)));
    }

    #[test]
    fn an_old_image_serves_through_an_outage_but_not_with_always_or_after_a_refusal() {
        let (usual, always) = (query(false, None), query(true, None));
        let outage = Answer::new(&usual, Err(Failure::Unavailable("down".into())), Some(image()), at(0));
        assert!(matches!(outage.lookup(&usual), Lookup::Found(_)) && outage.is_fresh(&usual, at(10)));
        assert!(matches!(outage.lookup(&always), Lookup::Failed(_)) && !outage.is_fresh(&always, at(2)));

        let refusal = Answer::new(&usual, Err(Failure::Refused("gone".into())), Some(image()), at(0));
        assert!(matches!(refusal.lookup(&usual), Lookup::Failed(_)) && !refusal.is_fresh(&usual, at(2)));
        assert!(refusal.is_fresh(&Query { required: false, ..usual }, at(10)));
    }

    #[test]
    fn an_answer_from_a_clock_that_is_far_ahead_is_not_trusted() {
        let answer = Answer::new(&query(false, None), Ok(image()), None, at(60));
        assert!(answer.is_fresh(&query(false, None), at(59)) && !answer.is_fresh(&query(false, None), at(0)));
    }
}
