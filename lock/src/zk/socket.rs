//! The TCP socket under a connection, which the client crate does not show.
//!
//! Nothing but speed depends on this file: a connection whose socket is not found works as the crate made it.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::sync::{Mutex, MutexGuard};
use std::task::Context;

use rustix::net::{getpeername, sockopt};
use tokio::io::Interest;
use tokio::net::TcpStream;

/// The inodes of the sockets that have a `Socket`.
static FOUND: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

fn found() -> MutexGuard<'static, BTreeSet<u64>> {
    FOUND.lock().expect("not poisoned")
}

/// Calls `visit` with each of this process's descriptors.
#[allow(unsafe_code)]
fn each_descriptor(mut visit: impl FnMut(BorrowedFd<'_>)) {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    for number in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        // SAFETY: the descriptor is neither kept nor closed. If it has been closed or reused meanwhile, the visitor's
        // calls fail, or reach another file that they do not harm.
        visit(unsafe { BorrowedFd::borrow_raw(number) });
    }
}

/// Sets `TCP_NODELAY` on every TCP socket of this process. Without it a request waits for the answer to the one before.
pub fn send_without_delay() {
    each_descriptor(|socket| _ = sockopt::set_tcp_nodelay(socket, true));
}

/// A second descriptor for a connection's socket. It must be dropped with the connection, which it keeps open.
pub struct Socket {
    stream: TcpStream,
    inode: u64,
}

impl Socket {
    /// Finds the socket of a connection that has just been made to `port`, unless another could be taken for it.
    pub fn find(port: u16) -> Option<Socket> {
        let (mut found, mut candidates) = (found(), Vec::new());
        each_descriptor(|fd| {
            let peer = getpeername(fd).ok().flatten().and_then(|peer| std::net::SocketAddr::try_from(peer).ok());
            if peer.is_some_and(|peer| peer.port() == port)
                && let Ok(stat) = rustix::fs::fstat(fd)
                && !found.contains(&stat.st_ino)
            {
                candidates.push((fd.try_clone_to_owned(), stat.st_ino));
            }
        });
        let [(fd, inode)] = <[_; 1]>::try_from(candidates).ok()?;
        let stream = TcpStream::from_std(fd.ok()?.into()).ok()?;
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
        let port = server.local_addr().unwrap().port();
        let first = connect(&server);
        let first_found = Socket::find(port).unwrap();
        let second = connect(&server);
        let second_found = Socket::find(port).unwrap();
        assert_eq!(first_found.stream.local_addr().unwrap(), first.local_addr().unwrap());
        assert_eq!(second_found.stream.local_addr().unwrap(), second.local_addr().unwrap());

        let _together = [connect(&server), connect(&server)];
        assert!(Socket::find(port).is_none());
    }
}
