//! Accepting connections so that those which others leave idle, or use slowly, keep nobody out.
//!
//! A connection is *busy* while the server works for it. At any other time the server only waits for the peer, and
//! closes the connection that has waited longest if a new one needs its room.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::serve::Listener;
use tokio::sync::Notify;
use tokio::time::Instant;

/// What a new connection has for sending its request, however many come after it.
const LEAST_WAIT: Duration = Duration::from_millis(20);

/// Since when a connection has waited, and its number.
type Rank = (Instant, u64);

#[derive(Default)]
struct Table {
    open: usize,
    waiting: BTreeMap<Rank, Arc<Notify>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("not poisoned")
}

/// One open connection's place among the others.
pub struct Place {
    table: Arc<Mutex<Table>>,
    number: u64,
    /// None while it is busy.
    waits_since: Mutex<Option<Instant>>,
    eviction: Arc<Notify>,
}

impl Place {
    /// Keeps the connection from being closed for another, until the result is dropped. Call it in the connection's task.
    pub fn busy(self: &Arc<Self>) -> Busy {
        self.stop_waiting();
        Busy(self.clone())
    }

    /// Whether the result of `busy` is alive.
    pub fn is_busy(&self) -> bool {
        lock(&self.waits_since).is_none()
    }

    fn wait(&self) {
        let since = *lock(&self.waits_since).get_or_insert_with(Instant::now);
        lock(&self.table).waiting.insert((since, self.number), self.eviction.clone());
    }

    fn stop_waiting(&self) {
        if let Some(since) = lock(&self.waits_since).take() {
            lock(&self.table).waiting.remove(&(since, self.number));
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.stop_waiting();
        lock(&self.table).open -= 1;
    }
}

/// See [`Place::busy`].
pub struct Busy(Arc<Place>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.wait();
    }
}

/// Serves each connection in a task of its own, for ever. `has_room` is told how many are open.
pub async fn accept<L: Listener, F: Future<Output = ()> + Send + 'static>(
    mut listener: L,
    has_room: impl Fn(usize) -> bool,
    serve: impl Fn(L::Io, Arc<Place>) -> F,
) {
    let table = Arc::new(Mutex::new(Table::default()));
    for number in 0.. {
        let (stream, _) = listener.accept().await;
        while !has_room(lock(&table).open) {
            if evict_oldest(&table) {
                tokio::task::yield_now().await;
            } else {
                tokio::time::sleep(LEAST_WAIT / 4).await;
            }
        }
        lock(&table).open += 1;
        let eviction = Arc::new(Notify::new());
        let place =
            Arc::new(Place { table: table.clone(), number, waits_since: Mutex::new(None), eviction: eviction.clone() });
        place.wait();
        // Boxed, or the task would have room for it twice.
        let work = Box::pin(serve(stream, place.clone()));
        tokio::spawn(async move {
            let _place = place;
            tokio::select! {
                // An evicted connection is never polled again, so it cannot have become busy.
                biased;
                () = eviction.notified() => {}
                () = work => {}
            }
        });
    }
}

fn evict_oldest(table: &Mutex<Table>) -> bool {
    let mut table = lock(table);
    let oldest = table.waiting.first_entry().filter(|oldest| oldest.key().0.elapsed() >= LEAST_WAIT);
    oldest.map(|oldest| oldest.remove().notify_one()).is_some()
}
