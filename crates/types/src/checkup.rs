//! What `berth doctor` needs beyond the status: the servers' clocks and certificates, and the
//! scrub's schedule.

use minicbor::{Decode, Encode};

/// A server's clock and certificates, as it tells them to the leader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Vitals {
    /// Its wall clock, in milliseconds since 1970.
    #[n(0)]
    pub unix_ms: u64,
    /// When its own certificate ends, in seconds since 1970, if it has one.
    #[n(1)]
    pub certificate_ends_unix_s: Option<i64>,
    /// When the last CA that it trusts ends, if it uses TLS.
    #[n(2)]
    pub ca_ends_unix_s: Option<i64>,
}

/// What the leader has lately heard from one server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ServerVitals {
    /// One of [`kind`](crate::version::kind).
    #[n(0)]
    pub kind: String,
    /// Its `host:port`.
    #[n(1)]
    pub address: String,
    /// Its latest report.
    #[n(2)]
    pub vitals: Vitals,
    /// How far its clock is ahead of the leader's. The time that reports travel counts as behind.
    #[n(3)]
    pub clock_ahead_ms: i64,
}

/// The leader's answer to `berth doctor`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Checkup {
    /// The servers that have reported. One of version 1 never does.
    #[n(0)]
    pub servers: Vec<ServerVitals>,
    /// The time between scrubs, if they start by themselves.
    #[n(1)]
    pub scrub_every_ms: Option<u64>,
    /// The cluster time since a scrub last ran, or since the founding if none has.
    #[n(2)]
    pub since_scrub_ms: u64,
}
