//! Chooses the sidecar's request and limit of one resource, as near to what is wanted as its bounds allow.

use super::bounds::Bounds;
use crate::admission::inject::needs::Needs;
use crate::workload::quantity::{self, Amounts, Quantity};

pub struct Fitting {
    pub needs: Needs,
    pub wanted: Amounts,
    pub bounds: Bounds,
}

impl Fitting {
    /// A request that equals its limit.
    pub fn guaranteed(&self) -> Option<Amounts> {
        let Bounds { request_cap, limit_cap, least_limit, .. } = &self.bounds;
        let target = self.target_limit(request_cap.fair.min(limit_cap.fair));
        let amount = target.min(request_cap.most).min(limit_cap.most);
        let fits = amount >= self.needs.least.max(*least_limit) && self.ratios_allow(amount, amount);
        fits.then_some(Amounts { request: Some(amount), limit: Some(amount) })
    }

    /// Nothing, or zeros where something must be stated.
    pub fn best_effort(&self) -> Option<Amounts> {
        self.unlimited(None).filter(|amounts| amounts.request.unwrap_or(0) == 0)
    }

    /// A sidecar with no limit works better than one with too low a limit, so that comes last.
    pub fn burstable(&self) -> Option<Amounts> {
        let unlimited = self.unlimited(self.wanted.request);
        let wants_limit = self.wanted.limit.map_or(self.bounds.must_state_limit, |limit| limit > 0);
        if !wants_limit && unlimited.is_some() {
            return unlimited;
        }
        let limited = self.limited();
        limited.filter(|amounts| !self.is_cramped(*amounts)).or(unlimited).or(limited)
    }

    /// Whether the limit is lower than both what is ample and what was asked for.
    pub fn is_cramped(&self, amounts: Amounts) -> bool {
        let enough = self.needs.ample.min(self.wanted_limit());
        amounts.limit.is_some_and(|limit| limit > 0 && limit < enough)
    }

    /// Why nothing fits, and the cure.
    pub fn obstacle(&self) -> String {
        let limit = self.needs.least.max(self.bounds.least_limit);
        let (kind, needed, cap) = if limit > self.bounds.limit_cap.most && self.bounds.must_state_limit {
            ("limit", limit, &self.bounds.limit_cap)
        } else {
            ("request", self.least_request(limit).unwrap_or(limit), &self.bounds.request_cap)
        };
        format!(
            "in this namespace the sidecar needs a {} {kind} of at least {}, and {} leaves it {}: \
             raise that by {}, or make room under it",
            self.needs.name,
            quantity::format(needed),
            cap.rule,
            quantity::format(cap.most),
            quantity::format(needed - cap.most),
        )
    }

    /// Kubernetes takes a limit of zero as none, and admits no request above it.
    fn unlimited(&self, wanted_request: Option<Quantity>) -> Option<Amounts> {
        let bounds = &self.bounds;
        if bounds.must_state_limit {
            let fits = bounds.least_limit <= 0 && self.ratios_allow(0, 0);
            return fits.then_some(Amounts { request: Some(0), limit: Some(0) });
        }
        if wanted_request.is_none() && !bounds.must_state_request {
            return Some(Amounts::default());
        }
        let request = self.request(wanted_request, bounds.least_request);
        (request <= bounds.request_cap.most).then_some(Amounts { request: Some(request), limit: None })
    }

    fn limited(&self) -> Option<Amounts> {
        let Bounds { request_cap, limit_cap, least_limit, .. } = &self.bounds;
        let lowest = self.needs.least.min(self.wanted_limit()).max(*least_limit);
        let highest = self.target_limit(limit_cap.fair).min(limit_cap.most);
        // Under a ratio, a request that is capped caps the limit too.
        let too_high = |limit: Quantity| !self.ratios_allow(request_cap.most.min(limit), limit);
        let limit = match lowest_where(lowest, highest, too_high) {
            Some(too_high) if too_high == lowest => return None,
            Some(too_high) => self.round_down(too_high - 1).max(lowest),
            None => highest,
        };
        let request = self.request(self.wanted.request, self.least_request(limit)?).min(limit);
        let fits = limit >= lowest && request <= request_cap.most;
        fits.then_some(Amounts { request: Some(request), limit: Some(limit) })
    }

    fn wanted_limit(&self) -> Quantity {
        self.wanted.limit.filter(|limit| *limit > 0).unwrap_or(self.needs.usual.max(self.wanted.request.unwrap_or(0)))
    }

    fn target_limit(&self, fair: Quantity) -> Quantity {
        self.wanted_limit().min(self.round_down(fair).max(self.needs.ample)).max(self.bounds.least_limit)
    }

    /// The wanted request as far as there is room for it, and no less than `least`.
    fn request(&self, wanted: Option<Quantity>, least: Quantity) -> Quantity {
        let cap = &self.bounds.request_cap;
        wanted.unwrap_or(0).min(cap.most).min(self.round_down(cap.fair)).max(least)
    }

    /// The lowest request that is admitted with this limit.
    fn least_request(&self, limit: Quantity) -> Option<Quantity> {
        let least = self.bounds.least_request;
        let exact = lowest_where(least, limit, |request| self.ratios_allow(request, limit))?;
        let rounded = self.round_down(exact + self.needs.step - 1);
        let stays_exact = exact == least || rounded > limit.min(self.bounds.request_cap.most);
        Some(if stays_exact { exact } else { rounded })
    }

    fn ratios_allow(&self, request: Quantity, limit: Quantity) -> bool {
        self.bounds.ratios.iter().all(|ratio| ratio.allows(request, limit))
    }

    fn round_down(&self, quantity: Quantity) -> Quantity {
        quantity - quantity % self.needs.step
    }
}

/// Bisects for the first quantity that passes a test which all higher ones pass too.
fn lowest_where(mut low: Quantity, mut high: Quantity, test: impl Fn(Quantity) -> bool) -> Option<Quantity> {
    if low > high || !test(high) {
        return None;
    }
    while low < high {
        let middle = low.midpoint(high);
        if test(middle) { high = middle } else { low = middle + 1 }
    }
    Some(low)
}
