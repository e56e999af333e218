//! Checking an address with a TCP connection that carries nothing.
//!
//! A TLS handshake costs a server many times what such a connection does. So before TLS a check also measures how busy
//! the server is: it closes its half of the connection, and times how long the server takes to close the other half.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TcpCheck {
    /// The ensemble is one fixed address, so there is nothing to choose.
    Skip,
    Connect,
    /// Connects, and then times the server's answer.
    TimeAnswer,
}

/// A check's connection. The host has taken it, as it also does for a frozen server.
pub struct Accepted {
    stream: TcpStream,
    round_trip: Duration,
}

pub struct Timing {
    pub answered: bool,
    /// How much longer than a round trip the check waited.
    pub backlog: Duration,
}

pub async fn connect(address: SocketAddr, patience: Duration) -> Option<Accepted> {
    let began = Instant::now();
    let stream = timeout(patience, TcpStream::connect(address)).await.ok()?.ok()?;
    Some(Accepted { stream, round_trip: began.elapsed() })
}

impl Accepted {
    /// Closes our half of the connection, and waits for anything from the other side.
    pub async fn time_answer(mut self, longest_backlog: Duration) -> Timing {
        let began = Instant::now();
        let hang_up = async {
            self.stream.shutdown().await?;
            self.stream.read(&mut [0]).await
        };
        let answered = timeout(self.round_trip + longest_backlog, hang_up).await.is_ok();
        Timing { answered, backlog: began.elapsed().saturating_sub(self.round_trip) }
    }
}
