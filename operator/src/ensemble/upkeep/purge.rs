//! Deleting the snapshots and logs that the server no longer needs. Its own purge runs at most once an hour.
//!
//! A server starts from its newest whole snapshot and replays the logs from there. `snapshot.ZXID` has at least the
//! transactions up to ZXID, and `log.ZXID` begins with ZXID. So a snapshot needs the last log that begins at or before
//! it, and all later ones.

use std::fs::{self, File};
use std::io;
use std::time::Duration;

use super::folders::{Folders, unless_gone};

/// Holds with much data can be logged as fast as the disk writes.
const INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(folders: Folders, keep: usize) {
    loop {
        match folders.off_thread(move |folders| purge(folders, keep)).await {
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
    let kept: Vec<_> = snapshots.iter().rev().filter(|snapshot| snapshot.is_whole()).take(keep).collect();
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
    File::open(folders.snapshot_folder())?.sync_all()?;
    for file in &old {
        unless_gone(fs::remove_file(&file.path))?;
    }
    Ok(old.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes these files, purges, and returns the names of those that are gone. A snapshot marked `!` is cut short.
    fn deleted(case: &str, names: &str) -> String {
        let data_dir = std::env::temp_dir().join(format!("zklock-purge-{}-{case}", std::process::id()));
        let folders = Folders::new(&data_dir, None);
        fs::create_dir_all(folders.log_folder()).unwrap();
        let path = |name: &str| folders.log_folder().join(name.trim_end_matches('!'));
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
