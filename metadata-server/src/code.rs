//! Checks a function's code as it is put, and a call before it runs.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use berth_auth::capability::Pace;
use berth_auth::code::hash;
use berth_metadata_state::{
    Attached, Code, Extent, Locker, Piece, Principal, State, lease_of, version_name,
};
use berth_protocol::read::Readable;
use berth_protocol::write::Written;
use berth_rpc::fetch::fetch_all;
use berth_runtime::built_in::{self, KEY_PREFIX};
use berth_types::attribute::Attributes;
use berth_types::error::require;
use berth_types::function::{
    Call, CodeHash, FUNCTIONS_LOCKER, PublicKey, SCOPE_ATTRIBUTE, SIGNATURE_ATTRIBUTE, Signer,
    Step, Trigger, check_args, read_limits,
};
use berth_types::id::{ChainId, SessionId};
use berth_types::limits::{MODULE_MAX_BYTES, check_count, check_label};
use berth_types::{ErrorKind, Result};

use crate::member::Member;

/// The trusted key that made `signature` of `code`.
fn signer(code: &[u8], signature: &[u8], trusted: &[Signer]) -> Result<PublicKey> {
    let spelled = || {
        hex::decode(str::from_utf8(signature).ok()?.trim()).ok().filter(|bytes| bytes.len() == 64)
    };
    let signature = if signature.len() == 64 { Some(signature.to_vec()) } else { spelled() };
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

fn parse_built_in(function: &str, args: &[String]) -> Result<Option<built_in::BuiltIn>> {
    built_in::exists(function).then(|| built_in::BuiltIn::parse(function, args)).transpose()
}

impl Member {
    /// Reads the pieces of a function that is being put, and checks them.
    pub async fn inspect(
        &self,
        who: &Principal,
        session: SessionId,
        name: &str,
        pieces: &[Written],
        attributes: &Attributes,
    ) -> Result<Code> {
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
        let _one_at_a_time = self.inspecting.lock().await;
        let locate = |state: &State| {
            let readable = |written: &Written| {
                let (locker, _) = state.lease(who, session, lease_of(written.piece.id))?;
                require(locker.holds_functions(), || {
                    format!("the code is not in {FUNCTIONS_LOCKER}")
                })?;
                let disks = written.receipts.iter().map(|receipt| receipt.disk).collect();
                let piece = Piece::new(written, ChainId::NONE, disks, state.globals.now);
                let extent = Extent { offset: 0, len: piece.len, piece_offset: 0, piece };
                self.readable(state, &locker, &extent, Pace::Locker)
            };
            Ok((pieces.iter().map(readable).collect::<Result<Vec<_>>>()?, state.signers()?))
        };
        let (extents, trusted) = self.read(locate).await?;
        let code = fetch_all(&self.disks, &extents).await?;
        let allow_unsigned = self.config.allow_unsigned_functions;
        let check = move || {
            let signer =
                signature.map(|signature| signer(&code, &signature, &trusted)).transpose()?;
            if signer.is_none() && !allow_unsigned {
                return Err(ErrorKind::Denied
                    .because("this cluster runs only signed code: see `berth function sign`"));
            }
            berth_runtime::check_module(&code)?;
            Ok(Code { hash: hash(&code), scope, signer, limits })
        };
        let checked = tokio::task::spawn_blocking(check).await;
        checked.map_err(|error| ErrorKind::Other.because(error.to_string()))?
    }

    /// Checks a call that is to be attached, and seals its secret arguments and a built-in's key.
    pub fn seal(&self, mut call: Call, trigger: Trigger) -> Result<Attached> {
        let mut secrets = std::mem::take(&mut call.secret_args);
        let all = [&call.args[..], &secrets].concat();
        check_args(&all)?;
        let parsed = parse_built_in(&call.function, &all)?;
        let built_in = parsed.as_ref().map(|parsed| parsed.scope());
        if let Some(parsed) = parsed {
            // The cause may quote an argument, and is shown to people who cannot read the secrets.
            parsed.check().map_err(|error| match secrets.is_empty() {
                true => error,
                false => ErrorKind::Invalid.because(format!(
                    "{} cannot use its arguments; as some are secret, the cause is not shown",
                    call.function
                )),
            })?;
            secrets.splice(..0, call.args.extract_if(.., |arg| arg.starts_with(KEY_PREFIX)));
        }
        let keyring = self.keyring()?;
        let sealed = (!secrets.is_empty()).then(|| keyring.seal(&secrets).into());
        Ok(Attached { call, trigger, built_in, sealed })
    }

    /// A call that a read of `locker` names. Its secrets are the caller's own. A tenant may leave its
    /// own name off its functions'.
    pub fn step(&self, state: &State, locker: &Locker, mut call: Call) -> Result<Step> {
        call.args.append(&mut call.secret_args);
        let built_in = parse_built_in(&call.function, &call.args)?.map(|parsed| parsed.scope());
        if built_in.is_none() {
            let own = locker.info.tenant().map(|tenant| format!("{tenant}.{}", call.function));
            call.function = own.filter(|own| state.code(own).is_ok()).unwrap_or(call.function);
            state.require_tenant(locker, &call.function)?;
        }
        state.resolve(&Attached { call, trigger: Trigger::Read, built_in, sealed: None })
    }

    /// Checks that the code of `steps` may still run. Undoing a codec never asks this.
    pub fn require_trust(&self, state: &State, steps: &[Step]) -> Result<()> {
        for Step { name, code, .. } in steps {
            if let Some(hash) = code
                && !self.config.allow_unsigned_functions
                && state.signer_of(&state.code(&version_name(name, *hash))?)?.is_none()
            {
                return Err(ErrorKind::Denied.because(format!(
                    "function {name} is not signed by a key that is trusted now: add it again with a signature"
                )));
            }
        }
        Ok(())
    }

    /// The right to read one version of a function.
    pub fn code_readables(
        &self,
        state: &State,
        name: &str,
        hash: CodeHash,
    ) -> Result<Vec<Readable>> {
        let (locker, extents) = state.code_extents(name, hash)?;
        extents.iter().map(|extent| self.readable(state, &locker, extent, Pace::Locker)).collect()
    }
}
