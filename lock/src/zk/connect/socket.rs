//! The TCP socket under a connection, which the client crate does not show.
//!
//! The crate makes the socket itself, takes none from its caller and has no option for `TCP_NODELAY`, so the only way to
//! it is a search of this process's descriptors. That happens once for each connection.
//!
//! Nothing but speed depends on this file: a connection whose socket is not found works as the crate made it.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::sync::{Mutex, MutexGuard};
use std::task::Context;

use rustix::net::{getpeername, sockopt};
use tokio::io::Interest;
use tokio::net::TcpStream;

/// How many descriptors are examined before other tasks have a turn. Each open stream is one.
const DESCRIPTORS_PER_TURN: usize = 256;

/// The inodes of the sockets that have a `Socket`.
static FOUND: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

fn found() -> MutexGuard<'static, BTreeSet<u64>> {
    FOUND.lock().expect("not poisoned")
}

/// A second descriptor for each of this process's sockets that is connected to `peer`.
async fn sockets_to(peer: SocketAddr) -> Vec<OwnedFd> {
    let Ok(entries) = std::fs::read_dir("/proc/self/fd") else { return Vec::new() };
    let mut sockets = Vec::new();
    for (count, entry) in entries.flatten().enumerate() {
        if let Ok(number) = entry.file_name().to_string_lossy().parse()
            && leads_to(number, peer)
        {
            sockets.push(number);
        }
        if (count + 1) % DESCRIPTORS_PER_TURN == 0 {
            tokio::task::yield_now().await;
        }
    }
    // Copied only now, or the search would meet the copies. Meanwhile a number may have passed to another file.
    sockets.retain(|number| leads_to(*number, peer));
    sockets.into_iter().filter_map(|number| with_descriptor(number, |fd| fd.try_clone_to_owned()).ok()).collect()
}

fn leads_to(number: RawFd, peer: SocketAddr) -> bool {
    match with_descriptor(number, |fd| getpeername(fd)) {
        Ok(Some(address)) => SocketAddr::try_from(address) == Ok(peer),
        _ => false,
    }
}

#[allow(unsafe_code)]
fn with_descriptor<T>(number: RawFd, call: impl FnOnce(BorrowedFd<'_>) -> T) -> T {
    // SAFETY: the descriptor is neither kept nor closed. If it has been closed or reused meanwhile, the call fails, or
    // reaches another file that it does not harm.
    call(unsafe { BorrowedFd::borrow_raw(number) })
}

/// A second descriptor for a connection's socket. It must be dropped with the connection, which it keeps open.
pub struct Socket {
    stream: TcpStream,
    inode: u64,
}

impl Socket {
    /// Finds the socket of a connection that has just been made to `peer`, unless another could be taken for it.
    ///
    /// Either way it sets `TCP_NODELAY`, without which a request waits for the answer to the one before.
    pub async fn find(peer: SocketAddr) -> Option<Socket> {
        let sockets = sockets_to(peer).await;
        let mut found = found();
        let mut candidates = Vec::new();
        for fd in sockets {
            let _ = sockopt::set_tcp_nodelay(&fd, true);
            if let Ok(stat) = rustix::fs::fstat(&fd)
                && !found.contains(&stat.st_ino)
            {
                candidates.push((fd, stat.st_ino));
            }
        }
        if candidates.len() != 1 {
            return None;
        }
        let (fd, inode) = candidates.pop()?;
        let stream = TcpStream::from_std(fd.into()).ok()?;
        found.insert(inode);
        Some(Socket { stream, inode })
    }

    /// Wakes the task when more arrives. The crate's own wake-up comes later, by way of a thread of its own.
    ///
    /// Call it before polling the connection, which reads all that has arrived until then.
    pub fn wake_on_arrival(&self, cx: &mut Context<'_>) {
        let _ = self.stream.try_io::<()>(Interest::READABLE, || Err(ErrorKind::WouldBlock.into()));
        let _ = self.stream.poll_read_ready(cx);
    }

    /// Sends all that `write` writes as one segment. The crate makes a system call for each request or two.
    pub fn in_one_piece<T>(&self, write: impl FnOnce() -> T) -> T {
        let _ = sockopt::set_tcp_cork(&self.stream, true);
        let result = write();
        let _ = sockopt::set_tcp_cork(&self.stream, false);
        result
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        found().remove(&self.inode);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    fn connect(server: &TcpListener) -> TcpStream {
        let client = TcpStream::connect(server.local_addr().unwrap()).unwrap();
        client.set_nonblocking(true).unwrap();
        client
    }

    #[tokio::test]
    async fn a_socket_is_found_only_while_no_other_could_be_taken_for_it() {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = server.local_addr().unwrap();
        let first = connect(&server);
        let first_found = Socket::find(address).await.unwrap();
        let second = connect(&server);
        let second_found = Socket::find(address).await.unwrap();
        assert_eq!(first_found.stream.local_addr().unwrap(), first.local_addr().unwrap());
        assert_eq!(second_found.stream.local_addr().unwrap(), second.local_addr().unwrap());

        let together = [connect(&server), connect(&server)];
        assert!(Socket::find(address).await.is_none());
        assert!(together.iter().all(|stream| stream.nodelay().unwrap()));
    }

    #[tokio::test]
    async fn a_search_of_many_descriptors_lets_other_tasks_run() {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let _many: Vec<_> = (0..2 * DESCRIPTORS_PER_TURN).map(|_| server.try_clone().unwrap()).collect();
        let other = tokio::spawn(async {});
        Socket::find(server.local_addr().unwrap()).await;
        assert!(other.is_finished());
    }
}
