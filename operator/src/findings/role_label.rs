//! A pod template with the role label, which is the operator's to set.

use super::subject::Subject;
use crate::names::ROLE;

pub fn find(template: &Subject) -> Option<String> {
    template.pod.label(ROLE)?;
    Some(format!("label {ROLE} is set by the operator: remove it from the pod template and the selector"))
}
