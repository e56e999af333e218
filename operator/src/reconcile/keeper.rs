//! One lock's dealings with ZooKeeper: keeps its definition written, watches its queue, and publishes a view.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use zklock_lock::definition::DEFAULT_TIMEOUT;
use zklock_lock::zk::{Survey, Surveyor};
use zklock_lock::{Definition, Handover, Problem, Reason};
use zookeeper_client::OneshotWatcher;

use super::definition::{self, Synced};
use super::resource::Resource;
use super::session::{Link, Session, broken};
use super::table::Entry;
use super::view::{Cause, View};
use super::{Context, handover};
use crate::api::Retry;
use crate::crd::HandoverStatus;
use crate::metrics::LockSeries;

/// Races with other writers and the last requests of a dying session fail too, and are not worth a condition.
const TOLERATED_FAILURES: u32 = 3;
/// Someone who is deleting the whole tree gets this long to finish before definitions grow back.
const REWRITE_PAUSE: Duration = Duration::from_secs(1);
/// The least time from one survey to the next, so that a lock taken thousands of times a second starves no other.
const SURVEY_GAP: Duration = Duration::from_millis(10);

pub struct Keeper<'a> {
    context: &'a Context,
    entry: &'a Entry,
    resource: Option<Arc<Resource>>,
    view: watch::Sender<Option<View>>,
    series: Option<LockSeries>,
    handover: Option<HandoverStatus>,
    /// A handover's range that is still to be written.
    range: Option<Handover>,
    retry: Retry,
}

/// What one reading and writing of the definition came to.
struct Pass {
    stored: Option<Definition>,
    synced: Synced,
    watcher: OneshotWatcher,
}

enum Next {
    Again,
    /// There is no resource, pod or definition of ours left.
    Done,
}

impl<'a> Keeper<'a> {
    pub fn new(context: &'a Context, entry: &'a Entry, view: watch::Sender<Option<View>>) -> Keeper<'a> {
        Keeper {
            context,
            entry,
            resource: None,
            view,
            series: None,
            handover: None,
            range: None,
            retry: Retry::default(),
        }
    }

    /// Ends once there is nothing left to look after.
    pub async fn run(mut self, mut link: watch::Receiver<Link>) {
        let mut resources = self.entry.resource.subscribe();
        loop {
            self.adopt(resources.borrow_and_update().clone());
            let state = link.borrow_and_update().clone();
            let work = async {
                match state {
                    Link::Up(session) => self.keep(&session).await,
                    Link::Down { since, problem } => self.sit_out(since, problem).await,
                }
            };
            tokio::select! {
                biased;
                _ = link.changed() => {}
                _ = resources.changed() => {}
                () = work => return,
            }
        }
    }

    fn adopt(&mut self, resource: Option<Arc<Resource>>) {
        if resource.as_ref().map(|new| &new.uid) != self.resource.as_ref().map(|old| &old.uid) {
            self.series = None;
            self.series = resource.as_ref().map(|_| LockSeries::new(self.context.metrics.clone(), &self.entry.lock));
            self.handover = self.entry.status.borrow().status.handover.clone();
            self.range = None;
        }
        self.resource = resource;
    }

    /// Leaves the mirrors alone for as long as a holder could outlast the outage, and then shows no holder.
    async fn sit_out(&mut self, since: Instant, problem: Option<Problem>) {
        let spec = self.resource.as_ref().and_then(|resource| resource.spec.as_ref().ok());
        let timeout = spec.and_then(|spec| definition::translate(spec).ok()).map(|wanted| wanted.session_timeout);
        let in_use = {
            let status = &self.entry.status.borrow().status;
            status.holding > 0 || status.condition("Ready").is_some_and(|ready| ready.status == "True")
        };
        if in_use || problem.is_none() || self.resource.is_none() {
            sleep_until(since + timeout.unwrap_or(DEFAULT_TIMEOUT)).await;
        }
        let silence =
            || Reason::ZooKeeperUnreachable.because("no ZooKeeper server answers: check that a majority is up");
        self.publish(Some(problem.unwrap_or_else(silence).into()), None, None);
        pending().await
    }

    async fn keep(&mut self, session: &Session) {
        loop {
            // Boxed, because its state is large and is needed only for a moment.
            let result = match Box::pin(self.pass(session)).await {
                Ok(pass) => self.follow(session, pass).await,
                Err(problem) => Err(problem),
            };
            match result {
                Ok(Next::Again) => {}
                Ok(Next::Done) => return,
                Err(_) if self.entry.is_unused() && self.retry.failures() > TOLERATED_FAILURES => return,
                Err(problem) => {
                    let pause = self.failed(&problem);
                    if self.retry.failures() > TOLERATED_FAILURES {
                        self.publish(Some(problem.into()), None, None);
                    }
                    sleep(pause).await;
                }
            }
        }
    }

    /// Writes the definition if it differs, until it reads the same before and after, and leaves a watch on it.
    async fn pass(&mut self, session: &Session) -> Result<Pass, Problem> {
        let _turn = session.turns.acquire().await;
        let lock = &self.entry.lock;
        loop {
            let read = || async { Ok::<_, Problem>(session.store.read(lock).await?.and_then(|s| s.definition.ok())) };
            let stored = read().await?;
            let resource = self.resource.as_deref();
            let synced =
                match definition::sync(self.context, session, lock, resource, stored.as_ref(), self.range).await {
                    Ok(synced) => {
                        self.range = None;
                        synced
                    }
                    // Whoever holds under the stored definition still does, so the survey goes ahead.
                    Err(problem) if self.retry.failures() >= TOLERATED_FAILURES => {
                        Synced { again: Some(self.failed(&problem)), unready: Some(problem.into()) }
                    }
                    Err(problem) => return Err(problem),
                };
            // Only now, or rewriting a settling definition would set off pass after pass.
            let (_, watcher) = session.store.client().check_and_watch_stat(lock.definition()).await.map_err(broken)?;
            let just_created = stored.is_none() && self.resource.is_some() && synced.unready.is_none();
            if !just_created && read().await? == stored {
                return Ok(Pass { stored, synced, watcher });
            }
        }
    }

    /// Publishes each state of the queue, until the definition needs another pass.
    async fn follow(&mut self, session: &Session, pass: Pass) -> Result<Next, Problem> {
        let Pass { stored, synced: Synced { unready, again }, watcher } = pass;
        let (entry, existed) = (self.entry, stored.is_some());
        if again.is_none() && entry.is_unused() {
            return Ok(Next::Done);
        }
        let surveys = async {
            let Some(stored) = &stored else {
                self.publish(unready, Some(Survey::default()), None);
                return pending().await;
            };
            let mut surveyor = Surveyor::new(&entry.lock, stored, None, session.epoch);
            loop {
                let (survey, changes) = Box::pin(surveyor.watch(session.store.client())).await?;
                if again.is_none() {
                    self.retry.succeeded();
                }
                if unready.is_none() || !survey.holders.is_empty() {
                    self.advance_handover(stored, &survey);
                }
                self.publish(unready.clone(), Some(survey), Some(stored));
                if self.range.is_some() && again.is_none() {
                    return Ok(Next::Again);
                }
                tokio::join!(changes.wait(), sleep(SURVEY_GAP));
            }
        };
        tokio::select! {
            biased;
            event = watcher.changed() => {
                if existed && again.is_none() && event.event_type == zookeeper_client::EventType::NodeDeleted {
                    sleep(REWRITE_PAUSE).await;
                }
                Ok(Next::Again)
            }
            next = surveys => next,
            Some(()) = OptionFuture::from(again.map(sleep)) => Ok(Next::Again),
            () = entry.unused(), if again.is_none() => Ok(Next::Done),
        }
    }

    fn advance_handover(&mut self, stored: &Definition, survey: &Survey) {
        let Some(resource) = self.resource.as_ref().filter(|resource| stored.uid.as_ref() == Some(&resource.uid))
        else {
            return;
        };
        if let Some(request) = resource.spec.as_ref().ok().and_then(|spec| spec.handover.as_ref()) {
            let (status, range) =
                handover::advance(request, self.handover.as_ref(), stored.handover, &handover::places(survey));
            (self.handover, self.range) = (Some(status), range);
        } else {
            self.handover = None;
        }
    }

    fn failed(&mut self, problem: &Problem) -> Duration {
        self.retry.failed(&format!("keep the lock {}", self.entry.lock), problem)
    }

    fn publish(&self, unready: Option<Cause>, survey: Option<Survey>, stored: Option<&Definition>) {
        let spec = self.resource.as_ref().and_then(|resource| resource.spec.as_ref().ok());
        let exhausted =
            survey.as_ref().is_some_and(|survey| survey.exhausted) && stored.is_some_and(|s| s.interop.is_some());
        let renew = || {
            Reason::SequenceExhausted.because("the path's sequence counter has run out: stop its clients and delete it")
        };
        let view = View {
            resource: self.resource.clone(),
            unready: unready.or_else(|| exhausted.then(|| renew().into())),
            survey,
            mode: stored.map(|stored| stored.mode),
            suspended: spec.is_some_and(|spec| spec.suspend),
            handover: self.handover.clone(),
        };
        if let Some(series) = &self.series {
            let before = self.view.borrow();
            let old = before.as_ref().and_then(|view| view.survey.as_ref());
            let (holders, waiters) = view.survey.as_ref().map_or((&[][..], 0), |new| (&new.holders, new.waiters.len()));
            let newest = old.map(|old| old.holders.iter().map(|holder| holder.token).max());
            let grants = newest.map_or(0, |newest| holders.iter().filter(|holder| Some(holder.token) > newest).count());
            series.record(holders.len(), waiters, view.unready.is_none(), view.suspended, grants);
        }
        self.view.send_replace(Some(view));
    }
}
