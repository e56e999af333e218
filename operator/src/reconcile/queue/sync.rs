//! Keeps one lock's definition written, watches its queue, and publishes a [`View`].
//!
//! ```text
//!            connected
//!  start ──┬──────────► sync_definition ─────────► watch_queue ─────────────────────► done
//!    ▲     │                   ▲                     │        no resource, pod or definition is left
//!    │     │                   └─────────────────────┘
//!    │     │                   the definition changed, a recheck is due, a handover begins, or a request failed
//!    │     └──────────► wait_out_outage
//!    │       disconnected
//!    └── from any state, when the session or the resource changes
//! ```

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{OptionFuture, join};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use zklock_lock::definition::DEFAULT_TIMEOUT;
use zklock_lock::zk::{QueueReader, Snapshot, ready};
use zklock_lock::{Definition, Handover, Problem, Reason};
use zookeeper_client::{EventType, OneshotWatcher};

use super::definition::{self, SyncOutcome};
use super::{handover, plan};
use crate::cluster::api::Retry;
use crate::crd::{DistributedLockSpec, HandoverStatus, Outcome};
use crate::metrics::{LockSample, LockSeries};
use crate::reconcile::context::Context;
use crate::reconcile::placement::{self, Placer, Step};
use crate::reconcile::session::{Session, SessionStatus, request_failed};
use crate::reconcile::watched::objects::LockObjects;
use crate::reconcile::watched::resource::Resource;
use crate::reconcile::watched::trial_order::TrialRequest;
use crate::reconcile::watched::view::View;

/// Races with other writers and the last requests of a dying session fail too, and are not worth a condition.
const TOLERATED_FAILURES: u32 = 3;
/// Someone who is deleting the whole tree gets this long to finish before definitions grow back.
const REWRITE_PAUSE: Duration = Duration::from_secs(1);
/// No watch tells when another recipe's directories have emptied, and only a sync removes them.
const WRONG_RECIPE_POLL: Duration = Duration::from_secs(1);
/// The least time from one snapshot to the next, so that a lock taken thousands of times a second starves no other.
const SNAPSHOT_GAP: Duration = Duration::from_millis(10);
/// Each snapshot lists the whole queue, so a long queue's are further apart: the work for each second then stays the
/// same however many contend, where it would grow with the square of a crowd that joins or leaves.
const SNAPSHOT_GAP_PER_CONTENDER: Duration = Duration::from_micros(50);

pub struct QueueSync<'a> {
    context: &'a Context,
    objects: &'a LockObjects,
    /// The version of the resource that is being worked on.
    resource: Option<Arc<Resource>>,
    view: watch::Sender<Option<View>>,
    series: Option<LockSeries>,
    handover: Option<HandoverStatus>,
    /// A handover's range of tokens, until it is in the definition.
    unwritten_range: Option<Handover>,
    placer: Placer,
    /// For the placer of the next resource of this name.
    trial: watch::Receiver<TrialRequest>,
    retry: Retry,
}

/// The definition as ZooKeeper has it after a sync, with a watch for its next change.
struct WatchedDefinition {
    stored: Option<Definition>,
    outcome: SyncOutcome,
    watcher: OneshotWatcher,
}

enum Next {
    SyncAgain,
    /// There is no resource, pod or definition of ours left.
    Done,
}

impl<'a> QueueSync<'a> {
    pub fn new(
        context: &'a Context,
        objects: &'a LockObjects,
        trial: watch::Receiver<TrialRequest>,
        view: watch::Sender<Option<View>>,
    ) -> Self {
        QueueSync {
            context,
            objects,
            resource: None,
            view,
            series: None,
            handover: None,
            unwritten_range: None,
            placer: Placer::new(objects, trial.clone()),
            trial,
            retry: Retry::default(),
        }
    }

    /// Ends once there is nothing left to look after.
    pub async fn run(mut self, mut session_status: watch::Receiver<SessionStatus>) {
        let mut resources = self.objects.resource.subscribe();
        loop {
            self.set_resource(resources.borrow_and_update().clone());
            let status = session_status.borrow_and_update().clone();
            let work = async {
                match status {
                    SessionStatus::Connected(session) => self.reconcile(&session).await,
                    SessionStatus::Disconnected { since, problem } => self.wait_out_outage(since, problem).await,
                }
            };
            tokio::select! {
                biased;
                _ = session_status.changed() => {}
                _ = resources.changed() => {}
                () = work => return,
            }
        }
    }

    fn set_resource(&mut self, resource: Option<Arc<Resource>>) {
        let is_another = resource.as_ref().map(|new| &new.uid) != self.resource.as_ref().map(|old| &old.uid);
        if is_another {
            self.series = None;
            if resource.is_some() {
                self.series = Some(LockSeries::new(self.context.metrics.clone(), &self.objects.lock));
            }
            self.handover = self.objects.status.borrow().status.handover.clone();
            self.unwritten_range = None;
            self.placer = Placer::new(self.objects, self.trial.clone());
        }
        self.resource = resource;
        self.placer.set_placement(self.spec().and_then(|spec| spec.placement.clone()), &self.context.nodes);
    }

    /// `None` if there is no resource, or its spec cannot be read.
    fn spec(&self) -> Option<&DistributedLockSpec> {
        self.resource.as_ref()?.spec.as_ref().ok()
    }

    /// Leaves labels and status alone for as long as a holder could outlast the outage, and then shows no holder.
    async fn wait_out_outage(&mut self, since: Instant, problem: Option<Problem>) {
        let wanted = self.spec().and_then(|spec| plan::translate(spec).ok());
        let in_force = self.objects.status.borrow().session_timeout();
        let timeout = in_force.or(wanted.map(|wanted| wanted.session_timeout)).unwrap_or(DEFAULT_TIMEOUT);
        let in_use = {
            let status = &self.objects.status.borrow().status;
            status.holding > 0 || status.condition("Ready").is_some_and(|ready| ready.status == "True")
        };
        if in_use || problem.is_none() || self.resource.is_none() {
            sleep_until(since + timeout).await;
        }
        let problem = problem.unwrap_or_else(|| {
            Reason::ZooKeeperUnreachable.because("no ZooKeeper server answers: check that a majority is up")
        });
        self.publish_failure(problem);
        pending().await
    }

    async fn reconcile(&mut self, session: &Session) {
        loop {
            // Boxed, because its state is large and is needed only for a moment.
            let result = match Box::pin(self.sync_definition(session)).await {
                Ok(definition) => self.watch_queue(session, definition).await,
                Err(problem) => Err(problem),
            };
            match result {
                Ok(Next::SyncAgain) => {}
                Ok(Next::Done) => return,
                Err(_) if self.objects.is_unused() && self.retry.failures() > TOLERATED_FAILURES => return,
                Err(problem) => {
                    let pause = self.record_failure(&problem);
                    if self.retry.failures() > TOLERATED_FAILURES {
                        self.publish_failure(problem);
                    }
                    sleep(pause).await;
                }
            }
        }
    }

    /// Writes the definition if it differs, until it reads the same before and after, and leaves a watch on it.
    async fn sync_definition(&mut self, session: &Session) -> Result<WatchedDefinition, Problem> {
        let _slot = session.sync_slots.acquire().await;
        let lock = &self.objects.lock;
        let read = || async { Ok::<_, Problem>(session.store.read(lock).await?.and_then(|read| read.definition.ok())) };
        loop {
            let stored = read().await?;
            let resource = self.resource.as_deref();
            let result =
                definition::sync(self.context, session, self.objects, resource, stored.as_ref(), self.unwritten_range)
                    .await;
            let outcome = match result {
                Ok(outcome) => {
                    self.unwritten_range = None;
                    outcome
                }
                // Whoever holds under the stored definition still does, so the queue is watched all the same.
                Err(problem) if self.retry.failures() >= TOLERATED_FAILURES => {
                    let pause = self.record_failure(&problem);
                    SyncOutcome::unusable(problem.into(), Some(pause))
                }
                Err(problem) => return Err(problem),
            };
            // The watch is set after the write, so that our own write does not set off another sync.
            let watched = session.store.client().check_and_watch_stat(lock.definition()).await;
            let (_, watcher) = watched.map_err(request_failed)?;
            let just_created = stored.is_none() && self.resource.is_some() && outcome.not_ready.is_none();
            if !just_created && read().await? == stored {
                return Ok(WatchedDefinition { stored, outcome, watcher });
            }
        }
    }

    /// Publishes each state of the queue, until the definition needs another sync.
    async fn watch_queue(&mut self, session: &Session, definition: WatchedDefinition) -> Result<Next, Problem> {
        let WatchedDefinition { stored, outcome, watcher } = definition;
        let objects = self.objects;
        let is_final = outcome.recheck_after.is_none();
        if is_final && objects.is_unused() {
            return Ok(Next::Done);
        }
        tokio::select! {
            biased;
            event = watcher.changed() => {
                if stored.is_some() && is_final && event.event_type == EventType::NodeDeleted {
                    sleep(REWRITE_PAUSE).await;
                }
                Ok(Next::SyncAgain)
            }
            next = self.publish_snapshots(session, stored.as_ref(), &outcome) => next,
            Some(()) = OptionFuture::from(outcome.recheck_after.map(sleep)) => Ok(Next::SyncAgain),
            () = objects.wait_until_unused(), if is_final => Ok(Next::Done),
        }
    }

    /// Ends only at a failure, when a handover has to be written, or while another recipe is in the way.
    async fn publish_snapshots(
        &mut self,
        session: &Session,
        stored: Option<&Definition>,
        outcome: &SyncOutcome,
    ) -> Result<Next, Problem> {
        let Some(stored) = stored.filter(|_| !outcome.is_out_of_sight) else {
            self.placer.interrupt();
            self.publish(outcome, (!outcome.is_out_of_sight).then(Snapshot::default), None);
            return pending().await;
        };
        let is_final = outcome.recheck_after.is_none();
        let mut queue = QueueReader::new(&self.objects.lock, stored, None, session.epoch);
        loop {
            let (snapshot, changes) = Box::pin(queue.watch(session.store.client())).await?;
            if is_final {
                self.retry.succeeded();
            }
            if outcome.not_ready.is_none() || !snapshot.holders.is_empty() {
                self.advance_handover(stored, &snapshot);
            }
            let contenders = snapshot.holders.len() + snapshot.waiters.len();
            let gap = SNAPSHOT_GAP.max(SNAPSHOT_GAP_PER_CONTENDER * contenders as u32);
            let is_usable = outcome.not_ready.is_none() && stored.closed().is_none();
            let mut step = self.place(stored, &snapshot, is_usable);
            self.publish(outcome, Some(snapshot.clone()), Some(stored));
            if self.unwritten_range.is_some() && is_final {
                return Ok(Next::SyncAgain);
            }
            if snapshot.wrong_recipe.is_some() {
                sleep(WRONG_RECIPE_POLL).await;
                return Ok(Next::SyncAgain);
            }

            // Pods, nodes and the passing of time can change the order that is wanted, with no change in the queue.
            let mut outdated = pin!(join(changes.wait(), sleep(gap)));
            loop {
                if let Some(step) = step {
                    let client = session.store.client();
                    Box::pin(placement::write(client, &self.objects.lock, stored, &snapshot, step)).await?;
                }
                tokio::select! {
                    biased;
                    _ = &mut outdated => break,
                    _ = join(self.placer.changed(), sleep(gap)), if is_usable => {}
                }
                let explained = self.placer.status();
                step = self.place(stored, &snapshot, is_usable);
                if self.placer.status() != explained {
                    self.publish(outcome, Some(snapshot.clone()), Some(stored));
                }
            }
        }
    }

    fn place(&mut self, stored: &Definition, snapshot: &Snapshot, is_usable: bool) -> Option<Step> {
        // Without a resource, the definition is someone else's.
        let is_ours = self.resource.as_ref().is_some_and(|resource| stored.uid.as_ref() == Some(&resource.uid));
        if !(is_usable && is_ours) {
            self.placer.interrupt();
            return None;
        }
        let is_user_moving = self.handover.as_ref().is_some_and(|handover| handover.outcome == Outcome::InProgress);
        self.placer.decide(stored, snapshot, is_user_moving)
    }

    fn advance_handover(&mut self, stored: &Definition, snapshot: &Snapshot) {
        let Some(resource) = &self.resource else { return };
        if stored.uid.as_ref() != Some(&resource.uid) {
            // The queue is that of an earlier lock of this name.
            return;
        }
        let Some(request) = self.spec().and_then(|spec| spec.handover.as_ref()) else {
            self.handover = None;
            return;
        };
        let queue = handover::contenders(snapshot);
        let (status, range) = handover::advance(request, self.handover.as_ref(), stored.handover, &queue);
        self.handover = Some(status);
        self.unwritten_range = range;
    }

    /// Returns how long to pause.
    fn record_failure(&mut self, problem: &Problem) -> Duration {
        self.retry.failed(&format!("keep the lock {}", self.objects.lock), problem)
    }

    fn publish_failure(&mut self, problem: Problem) {
        self.placer.interrupt();
        self.publish(&SyncOutcome::unusable(problem.into(), None), None, None);
    }

    fn publish(&self, outcome: &SyncOutcome, snapshot: Option<Snapshot>, stored: Option<&Definition>) {
        let mut not_ready = outcome.not_ready.clone();
        let is_interop = stored.is_some_and(|stored| stored.interop.is_some());
        if not_ready.is_none() && is_interop && snapshot.as_ref().is_some_and(|snapshot| snapshot.exhausted) {
            let message = "the path's sequence counter has run out: stop its clients and delete it";
            not_ready = Some(Reason::SequenceExhausted.because(message).into());
        }
        let not_ready = not_ready.or_else(|| Some(snapshot.as_ref()?.wrong_recipe.clone()?.into()));
        let view = View {
            resource: self.resource.clone(),
            not_ready,
            shortfall: outcome.shortfall.clone(),
            session_timeout: outcome.session_timeout,
            snapshot,
            mode: stored.map(|stored| stored.mode),
            suspended: self.spec().is_some_and(|spec| spec.suspend),
            holders_announce: stored.is_some_and(ready::can_announce),
            sent_back: stored.and_then(|stored| stored.handover),
            handover: self.handover.clone(),
            placement: self.placer.status(),
        };
        if let Some(series) = &self.series {
            series.record(LockSample {
                holders: view.snapshot.as_ref().map_or(0, |snapshot| snapshot.holders.len()),
                waiters: view.snapshot.as_ref().map_or(0, |snapshot| snapshot.waiters.len()),
                ready: view.why_not_ready().is_none(),
                suspended: view.suspended,
                new_grants: self.view.borrow().as_ref().map_or(0, |earlier| view.grants_since(earlier)),
            });
        }
        self.view.send_replace(Some(view));
    }
}
