//! What comes of one probe.

use anyhow::Result;

/// How much the kubelet reads of a command's output or an answer's body.
pub const READ_LIMIT: usize = 10 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed(String),
    /// The probe could not be made. The kubelet counts this neither way.
    Unknown(String),
}

impl From<Result<()>> for Verdict {
    fn from(outcome: Result<()>) -> Verdict {
        match outcome {
            Ok(()) => Verdict::Passed,
            Err(error) => Verdict::Failed(format!("{error:#}")),
        }
    }
}
