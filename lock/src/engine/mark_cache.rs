//! Listing a lock's marks without reading them all each time.
//!
//! The stored format keeps the marks of all a lock's keys in one directory, under names that only a listing can find.
//! So each acquire of a lock with a delay needs that listing, which grows with the holders of other keys.
//!
//! ```text
//!            a listing is long          the next one also sets a persistent watch
//!  (nothing) ────────────────► Long ───────────────► Subscribing ───────────────► Cached
//!      ▲                                                                            │
//!      └──── the changes do not add up, or have cost more than a listing would ─────┘
//! ```
//!
//! A cached listing is answered after a stat of the directory. Its `cversion` counts every child that was made or
//! deleted, so it says how many changes belong to that moment, and shows if one was lost.
//!
//! The cache stands between a connection's window and the driver. So the sender sees one request and one reply, and a
//! listing that waited for the window gains from all that was learned meanwhile.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::protocol::{Action, Reply, Request, RequestId, SessionId, Stat, TreeChange};
use crate::path::{ROOT, base, parent};

/// A listing of up to this many marks costs less than following the changes would.
const SHORT: usize = 8;

fn is_marks_dir(path: &str) -> bool {
    base(path) == "marks" && parent(parent(parent(path))) == ROOT
}

enum Listing {
    Long,
    Subscribing {
        watch: Watch,
        /// The directory's `pzxid` before the watch was set. None until that is known, and if the watch was refused.
        pzxid: Option<i64>,
    },
    Cached(Cached),
}

struct Watch {
    id: RequestId,
    /// What it has reported, and the names do not show yet.
    changes: VecDeque<TreeChange>,
}

struct Cached {
    names: BTreeSet<String>,
    /// The directory as it was when it had those children.
    czxid: i64,
    cversion: i32,
    watch: Watch,
}

/// Why a request was sent.
enum Purpose {
    List,
    /// A subscription is these three, in this order.
    StatBeforeWatch,
    SetWatch,
    ListAfterWatch,
    CatchUp,
}

pub struct MarkCache {
    session: SessionId,
    /// By the directory's path.
    listings: BTreeMap<String, Listing>,
    in_flight: BTreeMap<RequestId, (String, Purpose)>,
    /// Its own requests count down from the top, where the connection's ids never come.
    last_id: u64,
}

impl MarkCache {
    pub fn new(session: SessionId) -> MarkCache {
        MarkCache { session, listings: BTreeMap::new(), in_flight: BTreeMap::new(), last_id: u64::MAX }
    }

    /// Passes a request to the driver. A listing of marks becomes the cheapest requests that will give their names.
    pub fn send(&mut self, id: RequestId, request: Request, actions: &mut Vec<Action>) {
        match request {
            Request::Children { path, watch: false } if is_marks_dir(&path) => self.list(id, &path, actions),
            request => actions.push(Action::Send(self.session, id, request)),
        }
    }

    fn list(&mut self, id: RequestId, dir: &str, actions: &mut Vec<Action>) {
        let mut send = |id, purpose, request| {
            self.in_flight.insert(id, (dir.into(), purpose));
            actions.push(Action::Send(self.session, id, request));
        };
        let stat = || Request::Stat { path: dir.into(), watch: false };
        match self.listings.get_mut(dir) {
            None | Some(Listing::Subscribing { .. }) => {
                send(id, Purpose::List, Request::Children { path: dir.into(), watch: false });
            }
            Some(Listing::Cached(_)) => send(id, Purpose::CatchUp, stat()),
            Some(listing @ Listing::Long) => {
                self.last_id -= 2;
                let (stat_id, watch_id) = (RequestId(self.last_id + 1), RequestId(self.last_id));
                send(stat_id, Purpose::StatBeforeWatch, stat());
                send(watch_id, Purpose::SetWatch, Request::WatchTree(dir.into()));
                send(id, Purpose::ListAfterWatch, Request::ChildrenAndStat(dir.into()));
                *listing =
                    Listing::Subscribing { watch: Watch { id: watch_id, changes: VecDeque::new() }, pzxid: None };
            }
        }
    }

    /// Takes any reply, and returns the one that the request's sender expects.
    ///
    /// None if the request was the cache's own, or has been sent again. The reply then comes out of turn, and later,
    /// which does no harm: marks need only be no older than their request.
    pub fn handle_reply(&mut self, id: RequestId, reply: Reply, actions: &mut Vec<Action>) -> Option<Reply> {
        let Some((dir, purpose)) = self.in_flight.remove(&id) else { return Some(reply) };
        match (purpose, reply, self.listings.get_mut(&dir)) {
            (Purpose::List, Reply::Names(names), None) if names.len() > SHORT => {
                self.listings.insert(dir, Listing::Long);
                Some(Reply::Names(names))
            }
            (Purpose::StatBeforeWatch, Reply::Stat(Some(stat)), Some(Listing::Subscribing { pzxid, .. })) => {
                *pzxid = Some(stat.pzxid);
                None
            }
            (Purpose::SetWatch, Reply::Failed(..), Some(Listing::Subscribing { pzxid, .. })) => {
                *pzxid = None;
                None
            }
            (Purpose::StatBeforeWatch | Purpose::SetWatch, ..) => None,
            (Purpose::ListAfterWatch, Reply::NamesAndStat(names, stat), _) => {
                self.finish_subscribing(dir, &names, stat, actions);
                Some(Reply::Names(names))
            }
            (Purpose::ListAfterWatch, refusal, _) => {
                self.forget(&dir, actions);
                Some(refusal)
            }
            (Purpose::CatchUp, Reply::Stat(stat), listing) => {
                if let Some(Listing::Cached(cached)) = listing {
                    if stat.is_some_and(|stat| cached.catch_up(stat)) {
                        return Some(Reply::Names(cached.names.iter().cloned().collect()));
                    }
                    self.forget(&dir, actions);
                }
                self.list(id, &dir, actions);
                None
            }
            (Purpose::List | Purpose::CatchUp, reply, _) => Some(reply),
        }
    }

    fn finish_subscribing(&mut self, dir: String, names: &[String], stat: Stat, actions: &mut Vec<Action>) {
        let Some(Listing::Subscribing { watch, pzxid }) = self.listings.remove(&dir) else { return };
        let cached =
            Cached { names: names.iter().cloned().collect(), czxid: stat.czxid, cversion: stat.cversion, watch };
        // The watch may or may not report a child that came or went between the stat and the listing.
        if pzxid == Some(stat.pzxid) && cached.is_worth_following() {
            self.listings.insert(dir, Listing::Cached(cached));
        } else {
            actions.push(Action::Unwatch(self.session, cached.watch.id));
        }
    }

    /// Takes what the watch of request `id` has reported.
    pub fn handle_change(&mut self, id: RequestId, change: TreeChange, actions: &mut Vec<Action>) {
        let dir = parent(&change.path).to_owned();
        match self.listings.get_mut(&dir) {
            Some(Listing::Subscribing { watch, .. }) if watch.id == id => watch.changes.push_back(change),
            Some(Listing::Cached(cached)) if cached.watch.id == id => {
                cached.watch.changes.push_back(change);
                if !cached.is_worth_following() {
                    self.forget(&dir, actions);
                }
            }
            // It is not about a child of the directory, or its watch has been dropped.
            _ => {}
        }
    }

    fn forget(&mut self, dir: &str, actions: &mut Vec<Action>) {
        if let Some(Listing::Subscribing { watch, .. } | Listing::Cached(Cached { watch, .. })) =
            self.listings.remove(dir)
        {
            actions.push(Action::Unwatch(self.session, watch.id));
        }
    }

    /// The watches went with the connection, and the next server may be at another moment.
    pub fn disconnected(&mut self) {
        self.listings.clear();
        self.in_flight.clear();
    }
}

impl Cached {
    fn is_worth_following(&self) -> bool {
        self.watch.changes.len() <= self.names.len()
    }

    /// Applies the changes up to the moment of this stat. Returns whether the names are now those of that moment.
    fn catch_up(&mut self, stat: Stat) -> bool {
        while self.cversion != stat.cversion {
            // A change from after the stat must not stand in for one that was lost.
            let Some(change) = self.watch.changes.pop_front().filter(|change| change.zxid <= stat.pzxid) else {
                return false;
            };
            if change.created {
                self.names.insert(base(&change.path).into());
            } else {
                self.names.remove(base(&change.path));
            }
            self.cversion = self.cversion.wrapping_add(1);
        }
        self.czxid == stat.czxid && self.names.len() == stat.num_children as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIR: &str = "/zklock/team/job/marks";
    const ID: RequestId = RequestId(1);
    /// The directory with its first `SHORT + 1` marks.
    const LISTED: Stat = Stat { czxid: 1, ctime_ms: 1, version: 0, cversion: 9, pzxid: 10, num_children: 9 };
    const ONE_MORE: Stat = Stat { cversion: 10, pzxid: 11, num_children: 10, ..LISTED };

    fn names() -> Vec<String> {
        (0..=SHORT).map(|number| number.to_string()).collect()
    }

    /// Asks for the marks, and returns what is sent.
    fn list(cache: &mut MarkCache) -> Vec<(RequestId, Request)> {
        let mut actions = Vec::new();
        cache.send(ID, Request::Children { path: DIR.into(), watch: false }, &mut actions);
        let sent = |action| if let Action::Send(_, id, request) = action { Some((id, request)) } else { None };
        actions.into_iter().filter_map(sent).collect()
    }

    /// A cache whose subscription had these answers ahead of its listing, and the id of its watch.
    fn subscribed(before: Stat, to_watch: Reply) -> (MarkCache, RequestId) {
        let mut cache = MarkCache::new(SessionId(1));
        list(&mut cache);
        cache.handle_reply(ID, Reply::Names(names()), &mut Vec::new());
        let [(stat, _), (watch, _), _] = list(&mut cache)[..] else { panic!("it subscribes") };
        let replies =
            [(stat, Reply::Stat(Some(before))), (watch, to_watch), (ID, Reply::NamesAndStat(names(), LISTED))];
        let passed_on = replies.map(|(id, reply)| cache.handle_reply(id, reply, &mut Vec::new()));
        assert_eq!(passed_on, [None, None, Some(Reply::Names(names()))]);
        (cache, watch)
    }

    /// How many marks the cache finds at this stat, once the watch has reported one that was made. None if it must list.
    fn marks_at(stat: Stat, made: &str, zxid: i64) -> Option<usize> {
        let (mut cache, watch) = subscribed(LISTED, Reply::Watching);
        list(&mut cache);
        cache.handle_change(watch, TreeChange { path: format!("{DIR}/{made}"), created: true, zxid }, &mut Vec::new());
        match cache.handle_reply(ID, Reply::Stat(Some(stat)), &mut Vec::new())? {
            Reply::Names(names) => Some(names.len()),
            other => panic!("a listing was answered with {other:?}"),
        }
    }

    #[test]
    fn only_the_changes_up_to_the_stat_are_applied() {
        assert_eq!(marks_at(ONE_MORE, "new", 11), Some(10));
        assert_eq!(marks_at(LISTED, "new", 11), Some(9));
    }

    #[test]
    fn neither_a_later_change_nor_a_grandchild_stands_in_for_a_change_that_was_lost() {
        assert_eq!(marks_at(ONE_MORE, "new", 12), None);
        assert_eq!(marks_at(ONE_MORE, "0/below", 11), None);
    }

    #[test]
    fn a_directory_that_was_made_again_or_has_other_children_is_listed() {
        assert_eq!(marks_at(Stat { czxid: 2, ..ONE_MORE }, "new", 11), None);
        assert_eq!(marks_at(Stat { num_children: 8, ..ONE_MORE }, "new", 11), None);
    }

    #[test]
    fn nothing_is_cached_if_a_mark_came_while_the_watch_was_set_or_the_watch_was_refused() {
        let refusal = Reply::Failed(0, crate::engine::protocol::Fault::Other("throttled".into()));
        for (before, to_watch) in [(Stat { pzxid: 9, ..LISTED }, Reply::Watching), (LISTED, refusal)] {
            let (mut cache, _) = subscribed(before, to_watch);
            assert_eq!(list(&mut cache), [(ID, Request::Children { path: DIR.into(), watch: false })]);
        }
    }
}
