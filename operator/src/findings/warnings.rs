//! What the author of a pod, or of a pod template, is told although it is admitted.

use serde_json::Value;

use super::pid_1;
use crate::admission::inject::image::image_warning;
use crate::admission::inject::intent::Intent;
use crate::admission::inject::sidecar::{self, SidecarSettings};
use crate::admission::inject::{Facts, mesh, resources};

pub fn warnings(pod: &Value, settings: &SidecarSettings, facts: &Facts) -> Vec<String> {
    let Ok(Some(intent)) = Intent::of(pod) else { return vec![] };
    let mut warnings = Vec::from_iter(image_warning(pod, facts));
    warnings.extend(pid_1::warning(pod, &intent, facts));
    warnings.extend(mesh::warning(pod, &settings.servers));
    if sidecar::position(pod).is_none()
        && let Ok(plan) = resources::plan(pod, &intent, &settings.resources, &facts.policies)
    {
        warnings.extend(plan.warnings);
    }
    warnings
}
