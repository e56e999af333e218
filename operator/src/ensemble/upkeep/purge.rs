//! Deleting the snapshots and logs that the server no longer needs. Its own purge runs at most once an hour.
//!
//! A server starts from its newest whole snapshot and replays the logs from there. `snapshot.ZXID` has at least the
//! transactions up to ZXID, and `log.ZXID` begins with ZXID. So a snapshot needs the last log that begins at or before
//! it, and all later ones.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Holds with much data can be logged as fast as the disk writes.
const INTERVAL: Duration = Duration::from_secs(2);
/// The string "/" as ZooKeeper writes it, with which a whole snapshot ends.
const SNAPSHOT_END: [u8; 5] = [0, 0, 0, 1, b'/'];

#[derive(Clone)]
pub struct Folders {
    snapshots: PathBuf,
    logs: PathBuf,
}

pub struct DataFile {
    zxid: u64,
    path: PathBuf,
    /// On the disk. A log's length is more, since the server extends it ahead of use.
    pub bytes: u64,
}

impl Folders {
    pub fn new(data_dir: &Path, data_log_dir: Option<&Path>) -> Folders {
        Folders { snapshots: data_dir.join("version-2"), logs: data_log_dir.unwrap_or(data_dir).join("version-2") }
    }

    pub fn log_folder(&self) -> &Path {
        &self.logs
    }

    /// Compressed snapshots have a suffix and are left out, since their end does not show that they are whole.
    pub fn snapshots(&self) -> io::Result<Vec<DataFile>> {
        list(&self.snapshots, "snapshot.")
    }

    pub fn logs(&self) -> io::Result<Vec<DataFile>> {
        list(&self.logs, "log.")
    }
}

pub async fn run(folders: Folders, keep: usize) {
    loop {
        let folders = folders.clone();
        let outcome = tokio::task::spawn_blocking(move || purge(&folders, keep)).await;
        match outcome.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(0) => {}
            Ok(files) => tracing::info!(files, "deleted old snapshots and logs"),
            Err(error) => tracing::warn!(%error, "cannot delete old snapshots and logs"),
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Deletes all that is older than the newest `keep` whole snapshots need. Returns how many files that was.
fn purge(folders: &Folders, keep: usize) -> io::Result<usize> {
    let snapshots = folders.snapshots()?;
    let kept: Vec<_> = snapshots.iter().rev().filter(|snapshot| is_whole(snapshot)).take(keep).collect();
    let Some(oldest_kept) = kept.get(keep - 1) else { return Ok(0) };

    let logs = folders.logs()?;
    let first_needed_log = logs.iter().rposition(|log| log.zxid <= oldest_kept.zxid).unwrap_or(0);
    let old_snapshots = snapshots.iter().filter(|snapshot| snapshot.zxid < oldest_kept.zxid);
    let old: Vec<_> = old_snapshots.chain(&logs[..first_needed_log]).collect();
    if old.is_empty() {
        return Ok(0);
    }

    // The server does not sync its snapshots, and under load all that we keep may be seconds old.
    for snapshot in &kept {
        File::open(&snapshot.path)?.sync_all()?;
    }
    File::open(&folders.snapshots)?.sync_all()?;
    for file in &old {
        unless_gone(fs::remove_file(&file.path))?;
    }
    Ok(old.len())
}

fn is_whole(snapshot: &DataFile) -> bool {
    let read_end = || -> io::Result<[u8; 5]> {
        let file = File::open(&snapshot.path)?;
        let mut end = [0; 5];
        file.read_exact_at(&mut end, file.metadata()?.len().saturating_sub(5))?;
        Ok(end)
    };
    read_end().is_ok_and(|end| end == SNAPSHOT_END)
}

/// The files named `prefix` and a zxid, oldest first.
fn list(folder: &Path, prefix: &str) -> io::Result<Vec<DataFile>> {
    let Some(entries) = unless_gone(fs::read_dir(folder))? else { return Ok(Vec::new()) };
    let mut files = Vec::new();
    for entry in entries {
        let entry = entry?;
        if let Some(digits) = entry.file_name().to_string_lossy().strip_prefix(prefix)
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
fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes these files, purges, and returns the names of those that are gone. A snapshot marked `!` is cut short.
    fn deleted(case: &str, names: &str) -> String {
        let data_dir = std::env::temp_dir().join(format!("zklock-purge-{}-{case}", std::process::id()));
        let folders = Folders::new(&data_dir, None);
        fs::create_dir_all(&folders.logs).unwrap();
        let path = |name: &str| folders.logs.join(name.trim_end_matches('!'));
        for name in names.split(' ') {
            let content: &[u8] = if name.ends_with('!') { b"ZKSN/" } else { b"ZKSN....\0\0\0\x01/" };
            fs::write(path(name), content).unwrap();
        }
        purge(&folders, 3).unwrap();
        let gone: Vec<_> = names.split(' ').filter(|name| !path(name).exists()).collect();
        fs::remove_dir_all(&data_dir).unwrap();
        gone.join(" ")
    }

    #[test]
    fn the_log_that_spans_the_oldest_kept_snapshot_stays() {
        let names = "snapshot.0 log.1 snapshot.9 log.b snapshot.f log.11 snapshot.a0 log.a2 snapshot.100000000";
        assert_eq!(deleted("spans", names), "snapshot.0 log.1 snapshot.9");
        assert_eq!(deleted("same", "log.1 log.5 snapshot.5 log.6 snapshot.7 snapshot.8"), "log.1");
        assert_eq!(deleted("later", "snapshot.1 snapshot.5 log.6 snapshot.7 log.8 snapshot.9"), "snapshot.1");
    }

    #[test]
    fn only_whole_snapshots_count() {
        assert_eq!(deleted("few", "log.1 log.2 snapshot.3 snapshot.4 snapshot.5! snapshot.6.gz"), "");
        let names = "snapshot.1! snapshot.2 snapshot.3 snapshot.4! snapshot.5 snapshot.6 snapshot.7!";
        assert_eq!(deleted("torn", names), "snapshot.1! snapshot.2");
    }

    #[test]
    fn other_files_stay() {
        let names = "acceptedEpoch currentEpoch log.1.bak snapshot.1.gz log.2 snapshot.3 snapshot.4 snapshot.5";
        assert_eq!(deleted("other", names), "");
    }
}
