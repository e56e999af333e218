//! As small an HTTP client as the socket allows, so that what is timed is the sidecar.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use crate::timing::{Lock, Subject, pause};

pub struct Connection {
    pub stream: BufReader<UnixStream>,
    /// The last answer's header of that name.
    location: String,
}

impl Connection {
    pub async fn open(socket: &str) -> Result<Connection> {
        // Only a blocking connect waits for room in a Unix socket's backlog.
        let stream =
            std::os::unix::net::UnixStream::connect(socket).with_context(|| format!("connecting to {socket}"))?;
        stream.set_nonblocking(true)?;
        Ok(Connection { stream: BufReader::new(UnixStream::from_std(stream)?), location: String::new() })
    }

    /// Reads the whole answer, unless it is a stream, and fails if it has another status.
    pub async fn call(&mut self, method: &str, path: &str, body: &str, status: &str) -> Result<()> {
        let headers = format!("host: bench\r\ncontent-type: application/json\r\ncontent-length: {}", body.len());
        self.stream.write_all(format!("{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes()).await?;
        let mut head = String::with_capacity(256);
        while !head.ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut head).await? > 0, "the sidecar hung up on {method} {path}");
        }
        let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
        let mut answer = vec![0; header("content-length: ").map_or(Ok(0), str::parse)?];
        self.stream.read_exact(&mut answer).await?;
        ensure!(head.split(' ').nth(1) == Some(status), "{method} {path}: {head}{}", String::from_utf8_lossy(&answer));
        header("location: ").unwrap_or_default().clone_into(&mut self.location);
        Ok(())
    }
}

#[derive(Clone)]
pub struct Sidecar(String);

pub struct Hold {
    connection: Connection,
    name: String,
}

impl Subject for Sidecar {
    type Lock = Hold;

    async fn open(socket: &str) -> Result<Sidecar> {
        Ok(Sidecar(socket.into()))
    }

    async fn lock(&self, name: &str) -> Result<Hold> {
        Ok(Hold { connection: Connection::open(&self.0).await?, name: name.into() })
    }
}

impl Lock for Hold {
    async fn acquire(&mut self, key: Option<&str>) -> Result<()> {
        let key = key.map(|key| format!(r#","key":"{key}""#)).unwrap_or_default();
        let body = format!(r#"{{"locks":[{{"name":"{}"{key}}}],"ttl":"1h"}}"#, self.name);
        self.connection.call("POST", "/v1/holds", &body, "201").await
    }

    async fn release(&mut self) -> Result<()> {
        let hold = std::mem::take(&mut self.connection.location);
        self.connection.call("DELETE", &hold, "", "204").await
    }
}

pub async fn time_gets(socket: &str, route: &str, count: usize, pause_ms: u64) -> Result<Vec<u128>> {
    let mut connection = Connection::open(socket).await?;
    let mut samples = Vec::with_capacity(count);
    for _ in 0..count {
        let began = Instant::now();
        connection.call("GET", route, "", "200").await?;
        samples.push(began.elapsed().as_nanos());
        pause(pause_ms).await;
    }
    Ok(samples)
}
