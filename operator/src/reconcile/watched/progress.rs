//! How far a wrapped holder's command is from being ready for traffic.

use std::collections::BTreeMap;
use std::time::Duration;

/// A container that looks unready sooner after the grant may have passed a probe as a standby, and be about to show it.
pub const STATUS_LAG: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    JustGranted,
    /// For longer than [`STATUS_LAG`].
    Starting,
    Ready,
}

/// By the path of the holder's znode. A holder is absent until its znode has been read.
pub type ProgressByHolder = BTreeMap<String, Progress>;
