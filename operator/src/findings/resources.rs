//! What the sidecar's resources fall short of. Fitting them to the pod finds that out on the way.

use std::fmt;

use crate::workload::quantity::{Quantity, format};

/// `ample` is the lowest limit that costs the sidecar little.
#[derive(Debug, PartialEq)]
pub enum Shortfall {
    /// The pod's author gave this CPU limit.
    Throttled {
        limit: Quantity,
        ample: Quantity,
    },
    /// A Guaranteed pod, in which `rule` leaves the sidecar too little.
    LostClass {
        rule: String,
        most: Quantity,
    },
    LowLimit {
        resource: &'static str,
        limit: Quantity,
        ample: Quantity,
    },
    NoLimit {
        resource: &'static str,
        ample: Quantity,
    },
}

impl fmt::Display for Shortfall {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        let cure = |ample| {
            format!("leave it room for {} under this namespace's LimitRanges and ResourceQuotas", format(ample))
        };
        match *self {
            Shortfall::Throttled { limit, ample } => write!(
                to,
                "a cpu limit of {} can throttle a busy sidecar until it loses its locks: give it at least {}",
                format(limit),
                format(ample)
            ),
            Shortfall::LostClass { ref rule, most } => {
                write!(to, "the pod turns Burstable, since {rule} leaves the sidecar only {}: raise it", format(most))
            }
            Shortfall::LowLimit { resource, limit, ample } => write!(
                to,
                "the sidecar's {resource} limit is only {}, so it takes few holds and may lose its locks: {}",
                format(limit),
                cure(ample)
            ),
            Shortfall::NoLimit { resource, ample } => {
                write!(to, "the sidecar's {resource} limit is 0, which means none: {}", cure(ample))
            }
        }
    }
}
