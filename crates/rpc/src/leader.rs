//! Finds the leading metadata server, and follows it when it changes.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::secret::Secret;
use berth_protocol::Request;
use berth_protocol::metadata::peer::Introduce;
use berth_protocol::metadata::query::Locate;
use berth_protocol::metadata::{Introduction, Message, Origin, Query};
use berth_transport::Pool;
use berth_types::codec::{decode, encode};
use berth_types::error::{is_no_quorum, is_overloaded, leader_hint, no_quorum, overloaded};
use berth_types::tenant::Lane;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use crate::backoff::Backoff;
use crate::behalf::Behalf;

const ATTEMPT_MIN: Duration = Duration::from_secs(1);
/// While calls are made, the members' addresses are asked for this often.
const LEARN_INTERVAL: Duration = Duration::from_secs(5);
const LEARN_TIMEOUT: Duration = Duration::from_secs(1);

/// Calls whichever metadata server leads.
pub struct Leader {
    pool: Arc<Pool>,
    endpoints: Arc<[String]>,
    current: Arc<Mutex<String>>,
    known: KnownMembers,
    /// The key whose requests it sends, if that is not the pool's own.
    behalf: Option<Behalf>,
    /// Whether that key is a gateway's client, which backs off by itself.
    is_for_a_gateway: bool,
}

/// What the sending of a request depends on.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Change,
    /// A query whose response may be long.
    LongQuery,
    /// A query that starts something, and so can be given up at no loss.
    FirstQuery,
    Other,
}

/// The members' addresses as a member last gave them, which are tried after the given endpoints.
/// Clones share them.
#[derive(Clone, Debug, Default)]
pub struct KnownMembers(Arc<Mutex<Learned>>);

#[derive(Debug, Default)]
struct Learned {
    addresses: Vec<String>,
    asked: Option<Instant>,
    /// How often a caller has turned to one of them.
    turns: usize,
}

impl Learned {
    fn note(&mut self, members: Vec<String>) {
        // There is no other to turn to from a lone member, whose own address may be out of reach
        // from here, as through a forwarded port.
        self.addresses = if members.len() > 1 { members } else { Vec::new() };
    }
}

async fn call_once<R>(pool: &Pool, address: &str, request: R) -> Result<R::Response>
where
    R: Request + Into<Message>,
{
    let header = encode(&request.into()).into();
    let (response, _) = pool.call(address, Lane::MAIN, header, Bytes::new()).await?;
    decode(&response)
}

/// Whether a member surely answered with `error`, and it is not that of a failed connection.
fn is_from_a_member(error: &Error) -> bool {
    error.kind() == ErrorKind::NotLeader || leader_hint(error).is_some() || is_overloaded(error)
}

impl Leader {
    /// Starts from `endpoints`, of which there must be one at least.
    pub fn new(pool: Pool, endpoints: Vec<String>, known: KnownMembers) -> Result<Self> {
        let first = endpoints.first().cloned();
        let first = first.ok_or_else(|| ErrorKind::Invalid.because("no endpoint is given"))?;
        endpoints.iter().try_for_each(|endpoint| berth_transport::check_address(endpoint))?;
        let current = Arc::new(Mutex::new(first));
        Ok(Self {
            pool: pool.into(),
            endpoints: endpoints.into(),
            current,
            known,
            behalf: None,
            is_for_a_gateway: false,
        })
    }

    /// Sends each request with the `token` of the temporary key that the pool proves.
    pub fn with_token(self, key_id: &str, secret: Secret, token: String) -> Self {
        Self { behalf: Some(Behalf::new(&self.pool, key_id, secret, Some(token))), ..self }
    }

    /// Calls as another key, on this one's connections, which must be the admin's.
    pub fn on_behalf_of(&self, key_id: &str, secret: Secret, token: Option<String>) -> Self {
        Self {
            pool: self.pool.clone(),
            endpoints: self.endpoints.clone(),
            current: self.current.clone(),
            known: self.known.clone(),
            behalf: Some(Behalf::new(&self.pool, key_id, secret, token)),
            is_for_a_gateway: true,
        }
    }

    /// Waits until some endpoint or known member accepts a connection. Each is tried at least once.
    pub async fn reach(&self, patience: Duration) -> Result<()> {
        let mut backoff = Backoff::new(patience);
        loop {
            let addresses = self.addresses();
            let dials = addresses.iter().map(|endpoint| {
                Box::pin(async move { self.pool.reach(endpoint).await.map(|()| endpoint) })
            });
            match futures_util::future::select_ok(dials).await {
                Ok((endpoint, _)) => {
                    self.current.lock().clone_from(endpoint);
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::Unavailable => backoff.wait(error).await?,
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends `request` once, to the first endpoint, whether or not that leads.
    pub async fn call_first<R>(&self, request: R) -> Result<R::Response>
    where
        R: Request + Into<Message>,
    {
        self.call_at(&self.endpoints[0], request).await
    }

    /// Sends `request` once, to the member at `address`.
    pub async fn call_at<R>(&self, address: &str, request: R) -> Result<R::Response>
    where
        R: Request + Into<Message>,
    {
        call_once(&self.pool, address, request).await
    }

    /// Asks the current member for the addresses of all, so that the loss of every given endpoint
    /// does not cut this caller off. A member of version 1 does not tell.
    pub fn learn_members(&self) -> impl Future<Output = ()> + use<> {
        let pool = self.pool.clone();
        let learned = self.known.0.clone();
        let address = self.current.lock().clone();
        learned.lock().asked = Some(Instant::now());
        async move {
            let asked = call_once(&pool, &address, Introduce);
            if let Ok(Ok(Introduction { members, .. })) = timeout(LEARN_TIMEOUT, asked).await {
                learned.lock().note(members);
            }
        }
    }

    /// Takes the members' addresses, as one of them has given them.
    pub(crate) fn note_members(&self, members: Vec<String>) {
        self.known.0.lock().note(members);
    }

    fn learn_members_if_due(&self) {
        if self.known.0.lock().asked.is_none_or(|at| at.elapsed() > LEARN_INTERVAL) {
            tokio::spawn(self.learn_members());
        }
    }

    /// Sends `request` until a leader answers it or `patience` runs out.
    pub fn call<R>(
        &self,
        request: R,
        patience: Duration,
    ) -> impl Future<Output = Result<R::Response>> + use<'_, R>
    where
        R: Request + Into<Message>,
    {
        self.call_from(None, request, patience)
    }

    /// As [`call`](Self::call), for a gateway that knows where the request comes from.
    pub fn call_from<'a, R>(
        &'a self,
        origin: Option<&'a Origin>,
        request: R,
        patience: Duration,
    ) -> impl Future<Output = Result<R::Response>> + use<'a, R>
    where
        R: Request + Into<Message>,
    {
        // It is encoded at once, so that the future does not hold the request too.
        let message = request.into();
        let kind = match &message {
            Message::Change(..) => Kind::Change,
            Message::Query(query) if query.is_long() => Kind::LongQuery,
            Message::Query(Query::Lease(_) | Query::Locate(Locate { resume: Some(_), .. })) => {
                Kind::Other
            }
            Message::Query(_) => Kind::FirstQuery,
            _ => Kind::Other,
        };
        let header = encode(&message).into();
        async move { decode(&self.send(header, origin, kind, patience).await?) }
    }

    /// Does the work of [`call`](Self::call) on an encoded request, and gives the encoded response.
    async fn send(
        &self,
        header: Bytes,
        origin: Option<&Origin>,
        kind: Kind,
        patience: Duration,
    ) -> Result<Vec<u8>> {
        let mut backoff = Backoff::new(patience);
        let mut maybe_made = false;
        let mut quorum_loss = None;
        let failure = loop {
            let address = self.current.lock().clone();
            let attempt = self.send_once(&address, &header, origin, kind);
            // The last attempt gets a fair chance too, or its timeout would hide the real cause.
            let deadline = backoff.deadline.max(Instant::now() + ATTEMPT_MIN);
            let error = match timeout_at(deadline, attempt).await {
                Ok(Ok(answer)) => {
                    self.learn_members_if_due();
                    return Ok(answer);
                }
                Ok(Err(error)) => error,
                Err(_) => ErrorKind::Disconnected.because(format!("{address} did not answer")),
            };
            if is_no_quorum(&error) {
                quorum_loss = Some(error.clone());
            } else if is_from_a_member(&error) {
                quorum_loss = None;
            }
            match error.kind() {
                ErrorKind::Disconnected | ErrorKind::OutcomeUnknown => maybe_made = true,
                // A gateway's client backs off by itself. Any other request may be in the middle of
                // a long transfer, and so is worth waiting for.
                _ if is_overloaded(&error)
                    && self.is_for_a_gateway
                    && matches!(kind, Kind::LongQuery | Kind::FirstQuery) =>
                {
                    return Err(error);
                }
                // A full volume refuses a change before the log, where an earlier copy may still
                // be.
                ErrorKind::NoSpace if maybe_made => break error,
                // So does a lack of rights, and the key may be given them before that copy arrives.
                ErrorKind::Denied | ErrorKind::NoSuchLocker
                    if maybe_made && kind == Kind::Change =>
                {
                    break error;
                }
                ErrorKind::NotLeader | ErrorKind::Unavailable => {}
                // The answer that the session remembered is out of reach.
                ErrorKind::SessionLost | ErrorKind::Unauthenticated if maybe_made => break error,
                // An address that was learned may have passed to another cluster since.
                ErrorKind::Unauthenticated
                    if !self.is_for_a_gateway && !self.endpoints.contains(&address) =>
                {
                    self.move_on(&address, &error);
                    return Err(error);
                }
                _ => return Err(error),
            }
            self.move_on(&address, &error);
            if let Err(error) = backoff.wait(error).await {
                // The last attempt may have gone to a member that is down, which says less.
                break quorum_loss.unwrap_or(error);
            }
        };
        let (outcome, message) = if maybe_made && kind == Kind::Change {
            (
                ErrorKind::OutcomeUnknown,
                format!("the change may or may not have been made: {failure}"),
            )
        } else {
            (ErrorKind::Unavailable, format!("gave up after {patience:.0?}: {failure}"))
        };
        Err(if is_no_quorum(&failure) {
            no_quorum(outcome, None, message)
        } else if is_overloaded(&failure) && outcome == ErrorKind::Unavailable {
            overloaded(None, message)
        } else {
            outcome.because(message)
        })
    }

    async fn send_once(
        &self,
        address: &str,
        header: &Bytes,
        origin: Option<&Origin>,
        kind: Kind,
    ) -> Result<Vec<u8>> {
        match &self.behalf {
            Some(behalf) => {
                behalf.call(&self.pool, address, header, origin, kind == Kind::LongQuery).await
            }
            None => Ok(self.pool.call(address, Lane::MAIN, header.clone(), Bytes::new()).await?.0),
        }
    }

    fn move_on(&self, failed: &str, error: &Error) {
        let mut current = self.current.lock();
        if *current != failed || is_overloaded(error) {
            return;
        }
        if error.kind() == ErrorKind::NotLeader && leader_hint(error).is_none() {
            // Behind a load balancer, only a new connection can reach another member.
            self.pool.forget(failed);
            self.behalf.iter().for_each(|behalf| behalf.forget(failed));
        }
        *current = leader_hint(error).map_or_else(|| self.address_after(failed), str::to_owned);
    }

    /// The given endpoints, and then the other members.
    pub(crate) fn addresses(&self) -> Vec<String> {
        let learned = self.known.0.lock();
        let others = learned.addresses.iter().filter(|member| !self.endpoints.contains(member));
        self.endpoints.iter().chain(others).cloned().collect()
    }

    /// Goes through the given endpoints, and tries one of the other members after each pass. A
    /// given endpoint may be a load balancer, which knows better which members are there.
    fn address_after(&self, failed: &str) -> String {
        let count = self.endpoints.len();
        let next = match self.endpoints.iter().position(|endpoint| endpoint == failed) {
            Some(index) => index + 1,
            None => usize::from(berth_auth::secret::random::<1>()[0]) % count,
        };
        let mut addresses = self.addresses();
        let others = addresses.len() - count;
        if next < count || others == 0 {
            return addresses.swap_remove(next % count);
        }
        let mut learned = self.known.0.lock();
        learned.turns += 1;
        addresses.swap_remove(count + learned.turns % others)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use berth_transport::Credentials;

    #[test]
    fn each_other_member_gets_a_turn_and_the_given_endpoint_comes_between() {
        let known = KnownMembers::default();
        known.0.lock().addresses = vec!["a:1".into(), "b:1".into()];
        let pool = Pool::new(None, Credentials::Anonymous);
        let leader = Leader::new(pool, vec!["service:1".into()], known).unwrap();
        let after = |failed: &String| Some(leader.address_after(failed));
        let tried: Vec<_> =
            std::iter::successors(Some("service:1".into()), after).take(5).collect();
        assert_eq!(tried, ["service:1", "b:1", "service:1", "a:1", "service:1"]);
    }
}
