//! One-way messages between `zklock run` and its guard. Neither end ever blocks, since the other may be frozen.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, send, socketpair};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub struct Sender<T>(OwnedFd, PhantomData<T>);
pub struct Receiver<T>(OwnedFd, PhantomData<T>);

pub fn channel<T>() -> io::Result<(Sender<T>, Receiver<T>)> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let (near, far) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
    Ok((Sender(near, PhantomData), Receiver(far, PhantomData)))
}

impl<T: Serialize> Sender<T> {
    /// A message that the other process is not there to read is dropped: each is safe without the other.
    pub fn send(&self, message: &T) {
        let bytes = serde_json::to_vec(message).expect("messages are plain data");
        let _ = send(&self.0, &bytes, SendFlags::NOSIGNAL);
    }
}

impl<T: DeserializeOwned> Receiver<T> {
    /// Fails with `WouldBlock` while there is no message, and otherwise once the sender has gone.
    pub fn receive(&self) -> io::Result<T> {
        let mut bytes = [0; 512];
        let length = rustix::io::read(&self.0, &mut bytes)?;
        Ok(serde_json::from_slice(&bytes[..length])?)
    }
}

impl<T> AsFd for Receiver<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
