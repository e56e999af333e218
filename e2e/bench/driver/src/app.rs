//! Applications that do nothing but note when they are granted the lock and when they exit, as `lease/main.go` does.

use std::fs::File;
use std::io::Write;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use tokio::io::AsyncBufReadExt;
use tokio::signal::unix::{SignalKind, signal};

use crate::socket::Connection;

fn note(file: &str, what: &str) -> Result<()> {
    let line = format!("{what} {}\n", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
    Ok(File::options().create(true).append(true).open(file)?.write_all(line.as_bytes())?)
}

/// Under `zklock run`, to be started is to be granted the lock.
pub async fn wrapped(file: &str) -> Result<()> {
    let mut term = signal(SignalKind::terminate())?;
    note(file, "granted")?;
    term.recv().await;
    note(file, "exit")
}

pub async fn stream(file: &str, lock: &str) -> Result<()> {
    let socket = std::env::var("ZKLOCK_SOCKET").context("ZKLOCK_SOCKET")?;
    let mut term = signal(SignalKind::terminate())?;
    note(file, "started")?;
    loop {
        let mut connection = Connection::open(&socket).await?;
        connection.call("GET", &format!("/v1/locks/{lock}/watch"), "", "200").await?;
        tokio::select! {
            outcome = follow_one_grant(&mut connection, file) => outcome?,
            _ = term.recv() => return note(file, "exit"),
        }
    }
}

/// Returns when the grant ends, so that closing the stream hands back its promise.
async fn follow_one_grant(connection: &mut Connection, file: &str) -> Result<()> {
    let mut held = false;
    loop {
        let mut line = String::new();
        ensure!(connection.stream.read_line(&mut line).await? > 0, "the sidecar ended the stream");
        if !held && line.contains(r#""held":true"#) {
            held = true;
            note(file, "granted")?;
        } else if held && line.contains(r#""held":false"#) {
            return Ok(());
        }
    }
}
