//! A client that speaks the protocol itself, and so can send what the library never would.

use berth_auth::capability::Capability;
use berth_auth::secret::Secret;
use berth_buffer::crc32c;
use berth_client::{AccessKey, Attributes, Bytes, Condition, Result};
use berth_e2e::Cluster;
use berth_protocol::metadata::change;
use berth_protocol::metadata::query;
use berth_protocol::metadata::{Change, Message, Query, SessionTerms, Ticket};
use berth_protocol::osd::{self, PieceAt};
use berth_protocol::read::{Located, Reading};
use berth_protocol::write::{LeaseTerms, Subject, Written};
use berth_transport::{Authority, ClientTls, Credentials, Pool};
use berth_types::codec::{Decodable, decode, encode};
use berth_types::id::{LeaseId, SessionId};
use berth_types::tenant::Lane;

/// A session with the first metadata server. It retries nothing.
pub struct Wire {
    pub session: SessionId,
    leader: String,
    pool: Pool,
    sequence: u64,
}

pub fn admin_key(cluster: &Cluster) -> AccessKey {
    let variable = |name| cluster.variable(name).unwrap();
    AccessKey::new(variable("BERTH_ACCESS_KEY_ID"), variable("BERTH_SECRET_ACCESS_KEY"))
}

pub fn credentials(key: &AccessKey) -> Credentials {
    Credentials::Key(key.id().into(), Secret::parse("the secret", key.secret()).unwrap())
}

pub fn tls(cluster: &Cluster) -> Option<ClientTls> {
    let ca = cluster
        .variable("BERTH_CA")
        .filter(|_| cluster.variable("BERTH_NO_TLS").as_deref() != Some("true"));
    ca.map(|path| ClientTls::new(Authority::File(path.into())).unwrap())
}

pub fn subject(locker: &str, name: &str) -> Subject {
    Subject { locker: locker.into(), name: name.into(), condition: Condition::Always }
}

pub fn put(locker: &str, name: &str, piece: &Written) -> Change {
    let subject = subject(locker, name);
    let pieces = vec![piece.clone()];
    Change::Put(change::Put {
        subject,
        draft: None,
        pieces,
        attributes: Attributes::new(),
        s3: None,
        schema: None,
    })
}

/// The first copy of the first piece that `capability` names, and its node's address.
pub fn first_copy(capability: &Capability) -> (PieceAt, String) {
    let claims = capability.claims().unwrap();
    let piece = claims.first_piece;
    let replica = &claims.replicas[0];
    (PieceAt { capability: capability.clone(), piece, disk: replica.disk }, replica.address.clone())
}

impl Wire {
    /// Without a session it can send only queries.
    pub fn without_session(cluster: &Cluster, key: &AccessKey) -> Self {
        let leader = cluster.metadata[0].address();
        let pool = Pool::new(tls(cluster), credentials(key));
        Self { session: SessionId(0), leader, pool, sequence: 0 }
    }

    pub async fn open(cluster: &Cluster, key: &AccessKey) -> Self {
        let mut wire = Self::without_session(cluster, key);
        wire.session = wire.call::<SessionTerms>(Message::OpenSession).await.unwrap().id;
        wire
    }

    pub async fn call<T: Decodable>(&self, request: Message) -> Result<T> {
        decode(
            &self
                .pool
                .call(&self.leader, Lane::MAIN, encode(&request).into(), Bytes::new())
                .await?
                .0,
        )
    }

    pub fn ticket(&mut self) -> Ticket {
        self.sequence += 1;
        Ticket { session: self.session, slot: 0, sequence: self.sequence }
    }

    pub async fn change<T: Decodable>(&mut self, change: Change) -> Result<T> {
        let ticket = self.ticket();
        self.call(Message::Change(ticket, change)).await
    }

    /// A new lease, and the capability of each of its placements.
    pub async fn lease(&mut self, locker: &str) -> (LeaseId, Vec<Capability>) {
        let id = self
            .change(Change::OpenLease(change::OpenLease { locker: locker.into(), object: None }))
            .await
            .unwrap();
        let terms = self
            .call::<LeaseTerms>(Message::Query(Query::Lease(query::Lease {
                session: self.session,
                lease: id,
            })))
            .await;
        (id, terms.unwrap().capabilities)
    }

    /// The capability to read an object's first piece.
    pub async fn locate(&self, locker: &str, name: &str) -> Capability {
        let locker = locker.into();
        let name = name.into();
        let query = Query::Locate(query::Locate {
            locker,
            name,
            range: 0..1,
            resume: None,
            reading: Reading::Decoded,
        });
        self.call::<Located>(Message::Query(query)).await.unwrap().extents.remove(0).capability
    }

    pub async fn ask_node(
        &self,
        address: &str,
        request: osd::Message,
        payload: &[u8],
    ) -> Result<(Vec<u8>, Bytes)> {
        self.pool
            .call(address, Lane::MAIN, encode(&request).into(), Bytes::copy_from_slice(payload))
            .await
    }

    /// Stores `bytes` as the first piece that `capability` names.
    pub async fn write(&self, capability: &Capability, bytes: &[u8]) -> Result<Written> {
        let (at, address) = first_copy(capability);
        let request = osd::Message::Write(osd::Write { at, crc: crc32c(bytes) });
        decode(&self.ask_node(&address, request, bytes).await?.0)
    }

    /// The first `len` bytes of the first piece that `capability` names.
    pub async fn read(&self, capability: &Capability, len: u32) -> Result<Bytes> {
        let (at, address) = first_copy(capability);
        Ok(self
            .ask_node(&address, osd::Message::Read(osd::Read { at, range: 0..len }), &[])
            .await?
            .1)
    }
}
