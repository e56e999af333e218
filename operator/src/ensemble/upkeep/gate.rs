//! Letting the server start, so that one with an empty disk never outvotes one that has data.
//!
//! At each start the server's JVM makes a file, and runs nothing until that is deleted. So the disk is ours meanwhile.
//! A server that has data or a vote starts at once. An empty one may have forgotten what it agreed to:
//!
//! | The other two | It |
//! |---|---|
//! | are in a quorum | starts with no vote, and copies their data |
//! | both have no data | starts with a vote, since there is nothing to undo |
//! | are one with data and a later one that is empty | starts with a vote, which can only elect the one with data |
//! | are anything else, or one does not answer | is held |

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use anyhow::Context;
use axum::http::uri::Authority;
use futures::future::join_all;

use super::disk::{self, Disk};
use super::folders::{Folders, unless_gone};
use super::peers::Peers;
use crate::cluster::api::Retry;

const INTERVAL: Duration = Duration::from_millis(250);

pub struct Gate {
    pause_file: PathBuf,
    /// This server's place among the peers.
    place: usize,
    peers: Peers,
    folders: Folders,
}

impl Gate {
    pub fn new(pause_file: PathBuf, this_peer: &Authority, peers: Peers, folders: Folders) -> anyhow::Result<Gate> {
        let place = peers.addresses.iter().position(|peer| peer == this_peer).filter(|_| peers.addresses.len() == 3);
        let place = place.context("--peers must name three upkeeps, with --this-peer among them")?;
        Ok(Gate { pause_file, place, peers, folders })
    }

    /// Runs for ever.
    pub async fn keep(self, is_held: Arc<AtomicBool>) {
        let (mut retry, mut logged) = (Retry::default(), None);
        loop {
            match self.round().await {
                Ok(reason) => {
                    retry.succeeded();
                    is_held.store(reason.is_some(), Ordering::Relaxed);
                    if let Some(reason) = reason.as_ref().filter(|_| reason != logged) {
                        tracing::warn!("the server has an empty disk, and {reason}");
                    }
                    logged = reason;
                }
                Err(error) => _ = retry.failed("prepare the server's disk", &error),
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    /// Returns why the server is held, if it is.
    async fn round(&self) -> io::Result<Option<String>> {
        if !self.on_pause_file(|file| file.try_exists()).await? {
            return Ok(None);
        }
        if self.folders.off_thread(Disk::read).await? == Disk::Empty {
            let (is_quorum, disks) = tokio::join!(self.peers.is_any_serving(), self.disks());
            if is_quorum {
                tracing::info!("the server has an empty disk, and has no vote until it has copied the others' data");
            } else if may_vote(self.place, &disks) {
                tracing::info!(?disks, "the server has an empty disk, and may vote, since it can outvote no data");
                self.folders.off_thread(disk::initialize).await?;
            } else {
                return Ok(Some(self.reason(&disks)));
            }
        }
        self.folders.off_thread(disk::prepare).await?;
        unless_gone(self.on_pause_file(fs::remove_file).await)?;
        Ok(None)
    }

    async fn on_pause_file<T: Send + 'static>(&self, work: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
        let file = self.pause_file.clone();
        tokio::task::spawn_blocking(move || work(file)).await?
    }

    /// Each server's disk, when this one's is empty.
    async fn disks(&self) -> Vec<Option<Disk>> {
        let ask =
            async |(place, peer)| if place == self.place { Some(Disk::Empty) } else { self.peers.disk(peer).await };
        join_all(self.peers.addresses.iter().enumerate().map(ask)).await
    }

    fn reason(&self, disks: &[Option<Disk>]) -> String {
        let silent = self.peers.addresses.iter().zip(disks).filter(|(_, disk)| disk.is_none());
        let silent: Vec<_> = silent.map(|(peer, _)| peer.host()).collect();
        if silent.is_empty() {
            return "waits for the other two to form a quorum. If one of them cannot start, see its log".into();
        }
        format!(
            "waits for {}, whose data it could otherwise outvote. If a server is gone for good, delete its volume claim \
             and its pod",
            silent.join(" and ")
        )
    }
}

/// For the empty server at `place`, while there is no quorum.
fn may_vote(place: usize, disks: &[Option<Disk>]) -> bool {
    let count = |disk| disks.iter().filter(|each| **each == Some(disk)).count();
    let is_first_empty = disks.iter().position(|disk| *disk == Some(Disk::Empty)) == Some(place);
    match (count(Disk::Data), count(Disk::Initialized), count(Disk::Empty)) {
        (0, initialized, empty) => initialized + empty == disks.len(),
        (1, 0, 2) => is_first_empty,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The empty servers that may vote, given a letter for each server's disk, and `?` for one that does not answer.
    fn voters(letters: &str) -> Vec<usize> {
        let all = [Disk::Empty, Disk::Initialized, Disk::Data];
        let disks: Vec<_> = letters.chars().map(|c| all.into_iter().find(|disk| disk.word().starts_with(c))).collect();
        (0..3).filter(|&place| disks[place] == Some(Disk::Empty) && may_vote(place, &disks)).collect()
    }

    #[test]
    fn all_may_vote_when_nobody_has_data() {
        assert_eq!(voters("eee"), [0, 1, 2]);
        assert_eq!(voters("iee"), [1, 2]);
        assert_eq!(voters("iei"), [1]);
    }

    #[test]
    fn beside_data_only_one_of_two_empty_servers_ever_gets_a_vote() {
        assert_eq!([voters("dee"), voters("ede"), voters("eed")], [[1], [0], [0]]);
        for letters in ["die", "dei", "eid", "dde", "edd"] {
            assert!(voters(letters).is_empty(), "{letters}");
        }
    }

    #[test]
    fn nobody_gets_a_vote_while_a_server_does_not_answer() {
        for letters in ["ee?", "?ee", "ei?", "ed?", "d?e", "e??"] {
            assert!(voters(letters).is_empty(), "{letters}");
        }
    }
}
