//! Where things are in an injected pod.

/// The folder that the sidecar shares with every other container.
pub const SHARED_DIR: &str = "/run/zklock";
/// The sidecar's socket.
pub const SOCKET: &str = "/run/zklock/zklock.sock";
/// The sidecar's copy of its own program, for the other containers to run.
pub const BINARY: &str = "/run/zklock/zklock";
/// The namespace's ZooKeeper identity, which only the sidecar mounts.
pub const IDENTITY_DIR: &str = "/etc/zklock";
