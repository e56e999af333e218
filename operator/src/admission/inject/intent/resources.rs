//! `zklock.dev/resources`: the sidecar's resources as the pod's author gives them.

use serde_json::Value;

use crate::admission::inject::needs::{CPU, MEMORY, STORAGE};
use crate::workload::quantity::{self, Amounts, Resources};

const EXAMPLE: &str = r#"{"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "256Mi"}}"#;

/// Gives the container's `resources` field, or the cause and the cure.
pub fn parse(text: &str) -> Result<Resources, String> {
    let resources: Value =
        serde_json::from_str(text).map_err(|error| format!("this is not JSON ({error}): write it like {EXAMPLE}"))?;
    let misshapen = || format!("only the objects \"requests\" and \"limits\" belong here: write it like {EXAMPLE}");
    for (list, quantities) in resources.as_object().ok_or_else(misshapen)? {
        let quantities = quantities.as_object().filter(|_| list == "requests" || list == "limits");
        for (name, value) in quantities.ok_or_else(misshapen)? {
            let known = [CPU.name, MEMORY.name, STORAGE.name].contains(&name.as_str());
            if !known && !name.contains('/') && !name.starts_with("hugepages-") {
                return Err(format!("{name:?} is not a resource: use cpu, memory or ephemeral-storage"));
            }
            if quantity::read(value).is_none() {
                return Err(format!("{value} in {list} is not a quantity: write it like \"100m\" or \"64Mi\""));
            }
        }
    }
    let resources: Resources = serde_json::from_value(resources).map_err(|_| misshapen())?;
    for needs in [CPU, MEMORY, STORAGE] {
        let (name, amounts) = (needs.name, Amounts::written(&resources, needs.name));
        let Some(limit) = amounts.limit else { continue };
        if amounts.request.is_some_and(|request| request > limit) {
            return Err(format!("the {name} request is above its limit: lower the one or raise the other"));
        }
        if limit > 0 && limit < needs.least {
            return Err(format!(
                "the sidecar cannot work under a {name} limit of {}: give it at least {}",
                resources.limits[name],
                quantity::format(needs.least)
            ));
        }
    }
    Ok(resources)
}
