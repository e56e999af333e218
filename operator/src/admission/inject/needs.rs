//! What the sidecar needs of CPU, memory and storage.

use crate::workload::quantity::{MEBIBYTE, Quantity};

/// What the sidecar needs of one resource.
#[derive(Clone, Copy)]
pub struct Needs {
    pub name: &'static str,
    /// The limit where one must be stated and the chart gives none.
    pub usual: Quantity,
    /// The lowest limit that costs the sidecar little.
    pub ample: Quantity,
    /// The lowest limit that it can work under.
    pub least: Quantity,
    /// Amounts that are worked out are multiples of this.
    pub step: Quantity,
}

pub const CPU: Needs = Needs { name: "cpu", usual: 100, ample: 50, least: 10, step: 1 };
/// The limit under which a sidecar takes its full number of holds.
pub const CPU_FOR_HOLDS: Quantity = 300;
pub const MEMORY: Needs =
    Needs { name: "memory", usual: 128 * MEBIBYTE, ample: 32 * MEBIBYTE, least: 16 * MEBIBYTE, step: MEBIBYTE };
/// For its log, and for its copy of the program in the shared volume.
pub const STORAGE: Needs = Needs {
    name: "ephemeral-storage",
    usual: 128 * MEBIBYTE,
    ample: 64 * MEBIBYTE,
    least: 16 * MEBIBYTE,
    step: MEBIBYTE,
};
