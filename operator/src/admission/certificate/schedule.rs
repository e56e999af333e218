//! The operator's own certificates, and when they move on.
//!
//! Each is self-signed and trusted directly. One spends a third of its life as `next`, trusted but not yet served, and
//! a third as `current`. It then stays trusted as `previous` until every replica has stopped serving it.
//!
//! ```text
//!  issued ─► next ──────────► current ──────────► previous ──────────► forgotten
//!                 a rotation           a rotation           PREVIOUS_TRUSTED
//! ```

use std::collections::BTreeMap;

use k8s_openapi::ByteString;

use crate::pki::{Pair, Seconds, is_from_a_fast_clock};

const PREVIOUS_TRUSTED: Seconds = 60;
/// A certificate with less life left is not worth switching to.
const NEARLY_EXPIRED: Seconds = 10;

#[derive(Clone, PartialEq)]
pub struct Issued {
    pub pair: Pair,
    expires: Seconds,
}

impl Issued {
    fn is_valid(&self, at: Seconds) -> bool {
        self.pair.is_valid(&self.pair.certificate, at)
    }
}

#[derive(Clone, PartialEq)]
pub struct Certificates {
    pub current: Issued,
    next: Issued,
    previous: String,
    rotated: Seconds,
}

pub struct Issuer {
    pub host: String,
    pub lifetime: Seconds,
}

impl Issuer {
    fn issue(&self, now: Seconds) -> anyhow::Result<Issued> {
        Ok(Issued { pair: Pair::self_signed(&self.host, now, self.lifetime)?, expires: now + self.lifetime })
    }

    /// What should be stored at `now`. `trusted` is the API server's bundle, which has whatever replicas still serve.
    pub fn advance(&self, stored: Option<Certificates>, trusted: &str, now: Seconds) -> anyhow::Result<Certificates> {
        let (current, previous) = match stored.filter(|stored| !is_from_a_fast_clock(stored.rotated, now)) {
            Some(mut stored) if now < stored.due(self.lifetime) && stored.current.is_valid(now) => {
                if now >= stored.rotated + PREVIOUS_TRUSTED {
                    stored.previous.clear();
                }
                return Ok(stored);
            }
            Some(stored) if stored.next.is_valid(now) && now + NEARLY_EXPIRED < stored.next.expires => {
                (stored.next, stored.current.pair.certificate)
            }
            _ => (self.issue(now)?, trusted.to_owned()),
        };
        Ok(Certificates { current, next: self.issue(now)?, previous, rotated: now })
    }
}

impl Certificates {
    /// The current certificate may be from a time when the lifetime was set shorter.
    fn due(&self, lifetime: Seconds) -> Seconds {
        (self.rotated + lifetime / 3).min(self.rotated.midpoint(self.current.expires))
    }

    pub fn bundle(&self) -> String {
        [self.current.pair.certificate.as_str(), &self.next.pair.certificate, &self.previous].concat()
    }

    /// `None` unless all is there, usable, and for this host.
    pub fn decode(data: &BTreeMap<String, ByteString>, host: &str) -> Option<Certificates> {
        let text = |key: &str| String::from_utf8(data.get(key)?.0.clone()).ok();
        let seconds = |key: &str| text(key)?.parse::<i64>().ok()?.try_into().ok();
        let issued = |name: &str| {
            let pair = Pair { certificate: text(&format!("{name}.crt"))?, key: text(&format!("{name}.key"))? };
            pair.certified().ok()?;
            Some(Issued { pair, expires: seconds(&format!("{name}.expires"))? })
        };
        let (previous, rotated) = (text("previous.crt").unwrap_or_default(), seconds("rotated")?);
        if text("host")? != host {
            return None;
        }
        Some(Certificates { current: issued("tls")?, next: issued("next")?, previous, rotated })
    }

    pub fn encode(&self, host: &str) -> BTreeMap<String, ByteString> {
        let mut data = vec![
            ("host".to_owned(), host.to_owned()),
            ("rotated".to_owned(), self.rotated.to_string()),
            ("previous.crt".to_owned(), self.previous.clone()),
        ];
        for (name, Issued { pair, expires }) in [("tls", &self.current), ("next", &self.next)] {
            data.push((format!("{name}.crt"), pair.certificate.clone()));
            data.push((format!("{name}.key"), pair.key.clone()));
            data.push((format!("{name}.expires"), expires.to_string()));
        }
        data.into_iter().map(|(key, text)| (key, ByteString(text.into_bytes()))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Seconds = 1_800_000_000;

    fn issuer(lifetime: Seconds) -> Issuer {
        Issuer { host: "zklock.test.svc".into(), lifetime }
    }

    #[test]
    fn a_certificate_is_trusted_before_and_after_it_is_served_and_never_served_expired() {
        let mut stored = issuer(900).advance(None, "", START).unwrap();
        let mut rotations = 0;
        for now in (START..START + 9000).step_by(10) {
            // The lifetime is raised half way, while short-lived certificates are still in use.
            let issuer = issuer(if now < START + 4500 { 900 } else { 90_000 });
            let decoded = Certificates::decode(&stored.encode(&issuer.host), &issuer.host);
            let next = issuer.advance(decoded, &stored.bundle(), now).unwrap();
            assert!(stored.bundle().contains(&next.current.pair.certificate));
            assert!(next.bundle().contains(&stored.current.pair.certificate));
            assert!(now < stored.current.expires);
            rotations += usize::from(next.current != stored.current);
            stored = next;
        }
        assert_eq!(rotations, 16);
    }

    #[test]
    fn when_the_secret_is_lost_what_replicas_still_serve_is_trusted_for_a_minute() {
        let issuer = issuer(90_000);
        let fresh = issuer.advance(None, "old", START).unwrap();
        assert!(fresh.bundle().ends_with("old"));
        assert!(!issuer.advance(Some(fresh), "", START + 60).unwrap().bundle().ends_with("old"));
    }

    #[test]
    fn what_a_fast_clock_issued_works_at_once_and_is_replaced_while_it_is_still_trusted() {
        let early = issuer(900).advance(None, "", START + 90_000).unwrap();
        assert!(early.current.is_valid(START));
        let healed = issuer(900).advance(Some(early.clone()), &early.bundle(), START).unwrap();
        assert_eq!((healed.current.expires, healed.next.expires), (START + 900, START + 900));
        assert!(healed.bundle().contains(&early.current.pair.certificate));
    }

    #[test]
    fn a_certificate_that_is_not_yet_valid_is_neither_kept_nor_taken_up() {
        let early = Issued { pair: Pair::starting_at(START + 600, 900), expires: START + 1500 };
        let stored = Certificates { current: early.clone(), next: early, previous: String::new(), rotated: START };
        assert!(issuer(900).advance(Some(stored), "", START).unwrap().current.is_valid(START));
    }

    #[test]
    fn after_a_long_stop_no_expired_certificate_is_taken_up() {
        let stale = issuer(900).advance(None, "", START).unwrap();
        assert!(issuer(900).advance(Some(stale), "", START + 5000).unwrap().current.expires > START + 5000);
    }
}
