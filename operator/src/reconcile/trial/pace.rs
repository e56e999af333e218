//! Spaces out the work that looks at every proving pod.

use std::time::Duration;

use tokio::time::sleep;

use crate::reconcile::watched::objects::LockObjects;

/// A plan looks at every proving pod, so one serves all the changes of this long.
const PLAN_GAP: Duration = Duration::from_millis(10);
/// With many pods the plans are further apart, so that a rollout's work does not grow with the square of its pods.
const PLAN_GAP_PER_POD: Duration = Duration::from_micros(50);

pub async fn pause(objects: &LockObjects) {
    let count = objects.pods.borrow().proving().count();
    sleep(PLAN_GAP.max(PLAN_GAP_PER_POD * count as u32)).await;
}
