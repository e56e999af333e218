//! The server's snapshots and transaction logs.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The string "/" as ZooKeeper writes it, with which a whole snapshot ends.
const SNAPSHOT_END: [u8; 5] = [0, 0, 0, 1, b'/'];

#[derive(Clone)]
pub struct Folders {
    snapshots: PathBuf,
    logs: PathBuf,
}

pub struct DataFile {
    pub zxid: u64,
    pub path: PathBuf,
    /// On the disk. A log's length is more, since the server extends it ahead of use.
    pub bytes: u64,
}

impl Folders {
    pub fn new(data_dir: &Path, data_log_dir: Option<&Path>) -> Folders {
        Folders { snapshots: data_dir.join("version-2"), logs: data_log_dir.unwrap_or(data_dir).join("version-2") }
    }

    pub fn snapshot_folder(&self) -> &Path {
        &self.snapshots
    }

    pub fn log_folder(&self) -> &Path {
        &self.logs
    }

    /// Compressed snapshots are left out, since their end does not show that they are whole.
    pub fn snapshots(&self) -> io::Result<Vec<DataFile>> {
        list(&self.snapshots, "snapshot.", &[""])
    }

    pub fn compressed_snapshots(&self) -> io::Result<Vec<DataFile>> {
        list(&self.snapshots, "snapshot.", &[".gz", ".snappy"])
    }

    pub fn logs(&self) -> io::Result<Vec<DataFile>> {
        list(&self.logs, "log.", &[""])
    }

    /// Works on the files where a stalled disk holds up no probe.
    pub async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folders) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let folders = self.clone();
        tokio::task::spawn_blocking(move || work(&folders)).await?
    }
}

impl DataFile {
    /// Whether this snapshot was written to its end.
    pub fn is_whole(&self) -> bool {
        let read_end = || -> io::Result<[u8; 5]> {
            let file = File::open(&self.path)?;
            let mut end = [0; 5];
            file.read_exact_at(&mut end, file.metadata()?.len().saturating_sub(5))?;
            Ok(end)
        };
        read_end().is_ok_and(|end| end == SNAPSHOT_END)
    }
}

/// The files named `prefix`, a zxid and one of `suffixes`, oldest first.
fn list(folder: &Path, prefix: &str, suffixes: &[&str]) -> io::Result<Vec<DataFile>> {
    let Some(entries) = unless_gone(fs::read_dir(folder))? else { return Ok(Vec::new()) };
    let mut files = Vec::new();
    for entry in entries {
        let entry = entry?;
        if let Some(rest) = entry.file_name().to_string_lossy().strip_prefix(prefix)
            && let Some(digits) = suffixes.iter().find_map(|suffix| rest.strip_suffix(suffix))
            && let Ok(zxid) = u64::from_str_radix(digits, 16)
            && let Some(metadata) = unless_gone(entry.metadata())?
        {
            files.push(DataFile { zxid, path: entry.path(), bytes: metadata.blocks() * 512 });
        }
    }
    files.sort_by_key(|file| file.zxid);
    Ok(files)
}

/// The server makes its folder when it first starts, and deletes files too.
pub fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
