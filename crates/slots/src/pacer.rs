//! Holds a stream of bytes to a rate.

/// Unused allowance is kept this long, so that a client's pauses between requests cost it nothing.
const SAVED_SECONDS: f64 = 0.2;

/// The account of one limit.
#[derive(Debug, Default)]
pub struct Pacer {
    /// When all bytes allowed so far have been paid for.
    paid_at: Option<f64>,
}

impl Pacer {
    /// Allows `bytes` at `rate` bytes a second. Returns the seconds from `now` until they may go.
    pub fn take(&mut self, now: f64, bytes: u64, rate: f64) -> f64 {
        let start = self.paid_at.unwrap_or(now).max(now - SAVED_SECONDS);
        self.paid_at = Some(start + bytes as f64 / rate.max(1.0));
        (start - now).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_that_pauses_between_requests_gets_the_rate_and_no_more_after_a_rest() {
        let mut pacer = Pacer::default();
        let mut now = 0.0;
        for start in [0.0f64, 1000.0] {
            now = start.max(now);
            for _ in 0..1000 {
                now += pacer.take(now, 100, 1000.0) + 0.05;
            }
            assert!((99.5..100.5).contains(&(now - start)), "{now}");
        }
    }
}
