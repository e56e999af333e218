//! What the kubelet runs and asks in an injected pod, as its probes and hooks.

use crate::paths::BINARY;

/// On the sidecar's port: passes while it is serving.
pub const HEALTHZ_PATH: &str = "/healthz";
/// On the sidecar's port: passes while it holds its lock.
pub const HELD_PATH: &str = "/held";
/// On the sidecar's port: passes while it holds its lock and the wrapped command is ready for traffic.
pub const READY_PATH: &str = "/ready";

/// The command of an `exec` probe or hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exec {
    /// In the sidecar, in place of [`HEALTHZ_PATH`].
    Healthz,
    /// In the sidecar, in place of [`HELD_PATH`].
    Held,
    /// In the sidecar, in place of [`READY_PATH`].
    Ready,
    /// In the wrapped container, in place of its startup probe.
    Startup,
    /// In the wrapped container, in place of its liveness probe.
    Liveness,
    /// In the wrapped container, in place of its readiness probe.
    Readiness,
    /// In the wrapped container, in place of its `preStop` hook.
    PreStop,
}

impl Exec {
    /// The program and its arguments.
    pub fn command(self) -> &'static [&'static str] {
        match self {
            Exec::Healthz => &[BINARY, "status"],
            Exec::Held => &[BINARY, "check", "--for=0s"],
            Exec::Ready => &[BINARY, "check", "--for=0s", "--ready"],
            Exec::Startup => &[BINARY, "probe", "startup"],
            Exec::Liveness => &[BINARY, "probe", "liveness"],
            Exec::Readiness => &[BINARY, "probe", "readiness"],
            Exec::PreStop => &[BINARY, "probe", "pre-stop"],
        }
    }

    /// Whether a probe or a hook in a pod is this one.
    pub fn is(self, command: &[String]) -> bool {
        command == self.command()
    }
}
