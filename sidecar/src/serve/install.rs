//! Putting this program where the other containers of a pod can run it.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// By a rename: a restarted sidecar cannot write over a copy that is running, and nobody may run half of one.
pub fn copy_self(to: &Path) -> io::Result<()> {
    let staged = to.with_extension("new");
    let _ = fs::remove_file(&staged);
    fs::copy(std::env::current_exe()?, &staged)?;
    fs::set_permissions(&staged, Permissions::from_mode(0o755))?;
    fs::rename(staged, to)
}
