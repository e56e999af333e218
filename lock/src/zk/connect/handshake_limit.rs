//! How long to wait for a handshake that resumes a session, while there are other servers to try.
//!
//! A frozen server still accepts TCP connections. When it is the leader, its followers drop their clients to elect
//! another, and a holder that then waited out its whole patience on that server would have no lease left. So the first
//! try at each address is short, and each further one is twice as long.

use std::collections::HashMap;
use std::time::Duration;

use super::resolver::Endpoint;

pub struct HandshakeLimits {
    first: Duration,
    /// The connection's own, which needs no limit of ours.
    patience: Duration,
    raised: HashMap<Endpoint, Duration>,
}

impl HandshakeLimits {
    /// `usual` is how long the last handshake took, so that a slow link is not taken for a frozen server.
    pub fn new(patience: Duration, usual: Duration) -> HandshakeLimits {
        HandshakeLimits { first: (patience / 4).max(usual * 2), patience, raised: HashMap::new() }
    }

    pub fn get(&self, endpoint: &Endpoint) -> Option<Duration> {
        let limit = self.raised.get(endpoint).copied().unwrap_or(self.first);
        if limit < self.patience { Some(limit) } else { None }
    }

    pub fn raise(&mut self, endpoint: &Endpoint) {
        *self.raised.entry(endpoint.clone()).or_insert(self.first) *= 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn server(port: u16) -> Endpoint {
        Endpoint { host: "zk".into(), address: ([127, 0, 0, 1], port).into() }
    }

    #[test]
    fn each_address_works_its_own_way_up_to_the_full_patience() {
        let mut limits = HandshakeLimits::new(4 * SECOND, Duration::from_millis(3));
        assert_eq!(limits.get(&server(1)), Some(SECOND));
        limits.raise(&server(1));
        assert_eq!(limits.get(&server(1)), Some(2 * SECOND));
        limits.raise(&server(1));
        assert_eq!(limits.get(&server(1)), None);
        assert_eq!(limits.get(&server(2)), Some(SECOND));
    }

    #[test]
    fn a_slow_link_is_given_longer() {
        assert_eq!(HandshakeLimits::new(4 * SECOND, SECOND).get(&server(1)), Some(2 * SECOND));
        assert_eq!(HandshakeLimits::new(4 * SECOND, 2 * SECOND).get(&server(1)), None);
    }
}
