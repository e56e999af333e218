//! Whether a server's disk gives it a vote.
//!
//! With `db.autocreate=false`, a server that finds no snapshot does not vote until it has copied a leader's data. If it
//! finds the file `initialize`, it replaces that with `snapshot.0`, and votes from then on.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::folders::{DataFile, Folders, unless_gone};

const CURRENT_EPOCH: &str = "currentEpoch";
const ACCEPTED_EPOCH: &str = "acceptedEpoch";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    /// No data and no vote.
    Empty,
    /// No data, and a vote.
    Initialized,
    Data,
}

impl Disk {
    /// The files are looked for in the order in which the server makes them.
    pub fn read(folders: &Folders) -> io::Result<Disk> {
        let is_marked = initialize_file(folders).try_exists()?;
        let mut snapshots = folders.snapshots()?;
        snapshots.retain(DataFile::is_whole);
        snapshots.extend(folders.compressed_snapshots()?);
        Ok(if snapshots.iter().any(|snapshot| snapshot.zxid > 0) || !folders.logs()?.is_empty() {
            Disk::Data
        } else if is_marked || !snapshots.is_empty() {
            Disk::Initialized
        } else {
            Disk::Empty
        })
    }

    /// What one upkeep tells another.
    pub fn word(self) -> &'static str {
        match self {
            Disk::Empty => "empty",
            Disk::Initialized => "initialized",
            Disk::Data => "data",
        }
    }

    pub fn from_word(word: &[u8]) -> Option<Disk> {
        [Disk::Empty, Disk::Initialized, Disk::Data].into_iter().find(|disk| disk.word().as_bytes() == word)
    }
}

/// Makes the epochs agree with the data. The server must not be running.
pub fn prepare(folders: &Folders) -> io::Result<()> {
    let epoch_file = |name| folders.snapshot_folder().join(name);
    match Disk::read(folders)? {
        // An epoch that outlived its data would win elections. With none, the server would store -1, and could then
        // never start with a vote.
        Disk::Empty => [CURRENT_EPOCH, ACCEPTED_EPOCH].into_iter().try_for_each(|name| store(&epoch_file(name), "0")),
        // It was stopped between storing its first copy and that copy's epoch. It refuses to start on an epoch that
        // is too old, and works out one that is missing.
        Disk::Data if unless_gone(fs::read(epoch_file(CURRENT_EPOCH)))?.is_some_and(|epoch| epoch == b"0") => {
            fs::remove_file(epoch_file(CURRENT_EPOCH))
        }
        Disk::Initialized | Disk::Data => Ok(()),
    }
}

/// Gives an empty server a vote from its next start on.
pub fn initialize(folders: &Folders) -> io::Result<()> {
    prepare(folders)?;
    store(&initialize_file(folders), "")
}

fn initialize_file(folders: &Folders) -> PathBuf {
    folders.log_folder().with_file_name("initialize")
}

fn store(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().expect("a file in a folder");
    fs::create_dir_all(folder)?;
    let mut file = File::create(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    File::open(folder)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs `check` on a data folder with these files. A snapshot marked `!` is cut short.
    fn with_files<T>(case: &str, names: &str, check: impl FnOnce(&Folders) -> T) -> T {
        let data_dir = std::env::temp_dir().join(format!("zklock-disk-{}-{case}", std::process::id()));
        let folders = Folders::new(&data_dir, None);
        fs::create_dir_all(folders.log_folder()).unwrap();
        for name in names.split_whitespace() {
            let content: &[u8] = if name.ends_with('!') { b"ZKSN/" } else { b"ZKSN....\0\0\0\x01/" };
            fs::write(folders.log_folder().join(name.trim_end_matches('!')), content).unwrap();
        }
        let outcome = check(&folders);
        fs::remove_dir_all(&data_dir).unwrap();
        outcome
    }

    #[test]
    fn a_disk_is_empty_only_if_the_server_would_find_nothing_to_vote_with() {
        for (names, disk) in [
            ("", Disk::Empty),
            ("currentEpoch snapshot.0! snapshot.100000005!", Disk::Empty),
            ("../initialize", Disk::Initialized),
            ("snapshot.0", Disk::Initialized),
            ("snapshot.0.gz!", Disk::Initialized),
            ("../initialize snapshot.100000005", Disk::Data),
            ("snapshot.100000005.snappy!", Disk::Data),
            ("snapshot.0 log.100000001", Disk::Data),
        ] {
            assert_eq!(with_files("read", names, Disk::read).unwrap(), disk, "{names}");
        }
    }

    #[test]
    fn only_an_epoch_that_disagrees_with_the_data_is_changed() {
        let prepared = |names, epoch| {
            with_files("prepare", names, |folders| {
                let file = folders.snapshot_folder().join(CURRENT_EPOCH);
                fs::write(&file, epoch).unwrap();
                prepare(folders).unwrap();
                fs::read_to_string(file).ok()
            })
        };
        assert_eq!(prepared("", "7").unwrap(), "0");
        assert_eq!(prepared("", "-1").unwrap(), "0");
        assert_eq!(prepared("snapshot.0", "7").unwrap(), "7");
        assert_eq!(prepared("snapshot.700000001", "7").unwrap(), "7");
        assert_eq!(prepared("snapshot.700000001", "0"), None);
    }
}
