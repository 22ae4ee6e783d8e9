//! Checks a function's code as it is put.

use std::sync::Arc;

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use berth_auth::code::hash;
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{self, MAY_SEND_BYTES};
use berth_metadata_state::cluster::signers;
use berth_metadata_state::record::Requester;
use berth_metadata_state::record::{Code, Extent, Piece, Principal};
use berth_metadata_state::session::leases;
use berth_protocol::metadata::change::Put;
use berth_protocol::overhead::lease_of;
use berth_protocol::read::Readable;
use berth_protocol::write::Written;
use berth_runtime::built_in;
use berth_types::error::require;
use berth_types::function::{
    FUNCTIONS_LOCKER, PublicKey, SCOPE_ATTRIBUTE, SIGNATURE_ATTRIBUTE, Signer, read_limits,
};
use berth_types::id::{ChainId, SessionId};
use berth_types::key::Permission;
use berth_types::limits::{MODULE_MAX_BYTES, check_count, check_label};
use berth_types::{ErrorKind, Result};

use super::payer_of_key;
use super::trust::Trust;
use super::worker::Worker;
use crate::disks::Reader;
use crate::disks::{Capabilities, OsdNodes};
use crate::replicated::ReplicatedState;

pub struct Inspector {
    replicated: Arc<ReplicatedState>,
    capabilities: Capabilities,
    osd_nodes: OsdNodes,
    trust: Trust,
    /// A turn is held while a function's code is in memory.
    worker: Worker,
}

impl Inspector {
    pub fn new(
        replicated: Arc<ReplicatedState>,
        capabilities: Capabilities,
        osd_nodes: OsdNodes,
        trust: Trust,
        own_address: String,
    ) -> Self {
        Self { replicated, capabilities, osd_nodes, trust, worker: Worker::new(own_address) }
    }

    /// Reads the pieces of a function that is being put, and checks its signature and its module.
    pub async fn inspect(&self, who: &Principal, session: SessionId, put: &Put) -> Result<Code> {
        let Put { subject, pieces, attributes, .. } = put;
        let name = &subject.name;
        require(pieces.iter().all(|written| written.group.is_none()), || {
            "a function cannot be a table".into()
        })?;
        check_label("a function", name)?;
        require(!built_in::exists(name), || format!("{name} is a built-in: choose another name"))?;
        let len = pieces.iter().map(|written| written.piece.len as usize).sum();
        check_count("bytes in a function", len, MODULE_MAX_BYTES)?;
        let scope = attributes.get(&SCOPE_ATTRIBUTE.into()).map(String::from_utf8_lossy);
        let scope = scope.map(|text| text.parse()).transpose()?.unwrap_or_default();
        let signature = attributes.get(&SIGNATURE_ATTRIBUTE.into()).map(<[u8]>::to_vec);
        let limits = read_limits(attributes)?;

        self.replicated.read_linearizable(|state| authorize(state, who, put)).await?;
        let turn = self.worker.turn(payer_of_key(who)).await?;
        let locate = |state: &State| {
            let extents = pieces.iter().map(|written| self.readable(state, who, session, written));
            Ok((extents.collect::<Result<Vec<_>>>()?, signers::all(state.cluster())?))
        };
        let (extents, trusted) = self.replicated.read_linearizable(locate).await?;
        let code = self.osd_nodes.fetch_all(&extents).await?;
        let allow_unsigned = self.trust.allow_unsigned;
        let check = move || {
            let signer =
                signature.map(|signature| find_signer(&code, &signature, &trusted)).transpose()?;
            if signer.is_none() && !allow_unsigned {
                return Err(ErrorKind::Denied
                    .because("this cluster runs only signed code: see `berth function sign`"));
            }
            berth_runtime::check_module(&code)?;
            Ok(Code { hash: hash(&code), scope, signer, limits: limits.into() })
        };
        turn.run(check).await
    }

    /// The right to read a piece of code that has been written and is not yet committed.
    fn readable(
        &self,
        state: &State,
        who: &Principal,
        session: SessionId,
        written: &Written,
    ) -> Result<Readable> {
        let requester = Requester { principal: who, origin: None, narrowing: None };
        let (locker, _) =
            leases::authorize(state.lockers(), requester, session, lease_of(written.piece.id))?;
        require(locker.holds_functions(), || format!("the code is not in {FUNCTIONS_LOCKER}"))?;
        let disks = written.receipts.iter().map(|receipt| receipt.disk).collect();
        let piece = Piece::new(written, ChainId::NONE, disks, state.globals().now);
        let extent = Extent { offset: 0, len: piece.len, piece_offset: 0, piece };
        self.capabilities.readable(state, &locker, &extent, Reader::Server)
    }
}

/// Refuses a key that could not commit `put`, before it waits for a turn or any code is fetched.
fn authorize(state: &State, who: &Principal, put: &Put) -> Result<()> {
    let caller = access::identify(state.cluster(), who)?;
    let locker =
        access::authorize_locker(state.cluster(), &caller, FUNCTIONS_LOCKER, MAY_SEND_BYTES)?;
    if put.attributes.iter().len() > 0 {
        caller.require(&locker, &[Permission::SetAttr])?;
    }
    Ok(())
}

/// The trusted key that made `signature` of `code`.
fn find_signer(code: &[u8], signature: &[u8], trusted: &[Signer]) -> Result<PublicKey> {
    let from_hex =
        || hex::decode(str::from_utf8(signature).ok()?.trim()).ok().filter(|raw| raw.len() == 64);
    let signature = if signature.len() == 64 { Some(signature.to_vec()) } else { from_hex() };
    let signature = signature.ok_or_else(|| {
        ErrorKind::Invalid.because("a signature is 64 bytes, or 128 hexadecimal digits")
    })?;
    let made =
        |key: &[u8; 32]| UnparsedPublicKey::new(&ED25519, key).verify(code, &signature).is_ok();
    trusted.iter().map(|signer| signer.public_key).find(made).map(Into::into).ok_or_else(|| {
        ErrorKind::Denied.because(
            "no trusted key made that signature of this code: the code has changed since it was \
             signed, or the admin has yet to run `berth function trust`",
        )
    })
}
