//! Abandoning a session at moments that only a scripted server can hit.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::locks::Locks;
use super::session_driver::{Command, SessionDriver};
use crate::engine::{Request, RequestId, SessionId};
use crate::node::NodeData;
use crate::zk::connect::Ensemble;

const NEW_SESSION: i64 = 0;
const TIMEOUT: Duration = Duration::from_secs(60);

struct Server {
    listener: TcpListener,
    commands: UnboundedSender<Command>,
    /// The engine's own first session connects here, and is never answered.
    _elsewhere: TcpListener,
}

impl Server {
    async fn with_driver() -> Server {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let elsewhere = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let at = |listener: &TcpListener| Ensemble::new(&listener.local_addr().unwrap().to_string(), None).unwrap();
        let engine = Locks::start(at(&elsewhere), NodeData::new("test".into(), None), |_| ());
        let (sender, commands) = unbounded_channel();
        let driver =
            SessionDriver { engine, ensemble: at(&listener), id: SessionId(u64::MAX), timeout: TIMEOUT, commands };
        tokio::spawn(driver.run());
        Server { listener, commands: sender, _elsewhere: elsewhere }
    }

    /// The next connection, and the session that its handshake asks for.
    async fn accept(&self) -> (TcpStream, i64) {
        let (mut stream, _) = self.listener.accept().await.unwrap();
        let handshake = read_frame(&mut stream).await;
        (stream, i64::from_be_bytes(handshake[16..24].try_into().unwrap()))
    }

    /// Opens a new session with this id, and returns its connection once the driver is serving it.
    async fn grant(&self, session: i64) -> TcpStream {
        let (mut stream, asked) = self.accept().await;
        assert_eq!(asked, NEW_SESSION);
        let timeout = (TIMEOUT.as_millis() as i32).to_be_bytes();
        let password = [&16i32.to_be_bytes()[..], &[0; 16]].concat();
        write_frame(&mut stream, &[&[0; 4], &timeout, &session.to_be_bytes(), &password, &[0]]).await;
        // The client's ping, and then the check of the version, whose answer is an empty list.
        for body in [&[][..], &[0; 4]] {
            let request = read_frame(&mut stream).await;
            write_frame(&mut stream, &[&request[..4], &[0; 12], body]).await;
        }
        // Requests are dropped until the driver has read that answer.
        while tokio::time::timeout(Duration::from_millis(50), stream.peek(&mut [0])).await.is_err() {
            self.send(Command::Send(RequestId(1), Request::Sync));
        }
        stream
    }

    fn send(&self, command: Command) {
        assert!(self.commands.send(command).is_ok());
    }
}

async fn read_frame(stream: &mut TcpStream) -> Vec<u8> {
    let mut frame = vec![0; stream.read_u32().await.unwrap() as usize];
    stream.read_exact(&mut frame).await.unwrap();
    frame
}

async fn write_frame(stream: &mut TcpStream, parts: &[&[u8]]) {
    let frame = parts.concat();
    stream.write_all(&[&(frame.len() as u32).to_be_bytes()[..], &frame].concat()).await.unwrap();
}

#[tokio::test]
async fn an_abandoned_session_whose_lease_may_still_run_is_neither_closed_nor_resumed() {
    let server = Server::with_driver().await;
    let mut stream = server.grant(7).await;
    server.send(Command::Abandon);
    let mut sent = Vec::new();
    stream.read_to_end(&mut sent).await.unwrap();
    let close_session = (-11i32).to_be_bytes();
    assert!(!sent.ends_with(&close_session));
    assert_eq!(server.accept().await.1, NEW_SESSION);
}

#[tokio::test]
async fn a_session_that_is_abandoned_in_the_middle_of_a_handshake_is_not_resumed() {
    let server = Server::with_driver().await;
    drop(server.grant(7).await);
    // The client crate may begin a reconnection of its own before it is dropped, but that sends nothing.
    let mut resuming = loop {
        let (stream, _) = server.listener.accept().await.unwrap();
        if stream.peek(&mut [0]).await.is_ok_and(|read| read > 0) {
            break stream;
        }
    };
    assert_eq!(read_frame(&mut resuming).await[16..24], 7i64.to_be_bytes());
    server.send(Command::Abandon);
    assert_eq!(resuming.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(server.accept().await.1, NEW_SESSION);
}
