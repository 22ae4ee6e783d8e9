//! A locker's encryption, audit of reads, policy and public access.
//!
//! As with its `history`, only what the spec names is changed, and what the spec no longer names is
//! undone once. Nothing is sent for a setting that is as it should be, so a spec without these
//! works on a cluster of format version 1.

use std::collections::BTreeSet;

use berth_client::s3::{AccessEdit, AccessPart, PublicAccessBlock};
use berth_client::{Client, ErrorKind, LockerInfo, LockerOptions, s3};

use super::{key, require_filled};
use crate::problem::{Problem, Reason, Result};
use crate::resource::{Locker, Setting};

/// One locker's settings. `info` and `managed` are kept true even if a step fails.
pub struct Access<'a> {
    pub client: &'a Client,
    pub info: &'a mut LockerInfo,
    /// The settings whose values came from the spec.
    pub managed: &'a mut BTreeSet<Setting>,
}

/// The operator has the admin's key, so it is denied only what is ruled out for everybody.
fn refusal(error: berth_client::Error) -> Problem {
    match error.kind() {
        ErrorKind::Denied => Reason::Forbidden.because(error),
        _ => error.into(),
    }
}

impl Access<'_> {
    /// Applies all but `public: true`. A setting that is refused does not hold back the others.
    pub async fn protect(&mut self, locker: &Locker) -> Result<()> {
        require_filled(self.info)?;
        let spec = &locker.spec;
        let encrypted = self.update_encryption(spec.encrypt).await;
        let audited = self.update_audit(spec.audit_reads).await;
        // The old policy may be all that keeps a part of a public locker private.
        if spec.public != Some(true) {
            self.end_public().await?;
        }
        self.update_block(spec.public == Some(false)).await?;
        self.update_policy(locker, spec.policy.as_deref()).await.and(encrypted).and(audited)
    }

    /// Applies `public: true`. The caller has put the policy in force, as that may hold a part back.
    pub async fn open(&mut self, locker: &Locker) -> Result<()> {
        if locker.spec.public != Some(true) {
            return Ok(());
        }
        // A block that was set since, or the admin's ban, leaves the setting on and without effect.
        let is_open =
            self.info.public.is_some() && self.client.locker(&self.info.name).is_public().await?;
        if !is_open {
            self.set(LockerOptions::new().public(true)).await?;
        }
        self.managed.insert(Setting::Public);
        Ok(())
    }

    /// A policy means the keys that had its names when it was set. The name of a Locker's key is
    /// always that Locker's, so the policy is set again for a new one. Any other name may have gone
    /// to a stranger.
    pub async fn follow_replaced_keys(&mut self, locker: &Locker) -> Result<()> {
        if locker.spec.policy.as_deref().is_none_or(str::is_empty) {
            return Ok(());
        }
        let held = self.client.locker(&self.info.name);
        let found = s3::access(&held, AccessPart::Policy).await?;
        if let Some(name) = found.replaced_keys.iter().find(|name| !key::is_of_a_locker(name)) {
            return Err(Reason::InvalidSpec.because(format!(
"the policy names {name}, which is now another key: edit the policy to let that one in"
)));
        }
        if !found.replaced_keys.is_empty() {
            held.set_policy(found.policy.as_deref()).await.map_err(refusal)?;
        }
        Ok(())
    }

    /// Takes back what the spec gave to others, and its audit. Encryption and a block stay.
    pub async fn release(&mut self, locker: &Locker) -> Result<()> {
        self.end_public().await?;
        self.update_policy(locker, None).await?;
        self.update_audit(None).await
    }

    async fn set(&mut self, options: LockerOptions) -> Result<()> {
        *self.info = self.client.update_locker(&self.info.name, options).await.map_err(refusal)?;
        Ok(())
    }

    async fn update_encryption(&mut self, in_spec: Option<bool>) -> Result<()> {
        let wanted = in_spec.or(self.managed.contains(&Setting::Encrypt).then_some(false));
        if let Some(wanted) = wanted.filter(|wanted| *wanted != self.info.encrypt.is_some()) {
            self.set(LockerOptions::new().encrypt(wanted)).await?;
        }
        Setting::Encrypt.mark(self.managed, in_spec == Some(true));
        Ok(())
    }

    /// A tenant's key cannot end an audit, so its spec ends only one that the spec began.
    async fn update_audit(&mut self, in_spec: Option<bool>) -> Result<()> {
        let is_on = self.info.audit_reads.is_some();
        if in_spec == Some(true) {
            if !is_on {
                self.managed.insert(Setting::AuditReads);
                self.set(LockerOptions::new().audit_reads(true)).await?;
            }
            return Ok(());
        }
        if is_on && self.managed.contains(&Setting::AuditReads) {
            self.set(LockerOptions::new().audit_reads(false)).await?;
        } else if is_on && in_spec == Some(false) {
            return Err(Reason::Forbidden.because(format!(
                "the audit of reads in locker {} was not begun by this spec, so only the admin can \
                 end it: take out spec.auditReads",
                self.info.name
            )));
        }
        self.managed.remove(&Setting::AuditReads);
        Ok(())
    }

    /// Undoes an earlier `public: true`.
    async fn end_public(&mut self) -> Result<()> {
        if self.managed.contains(&Setting::Public) && self.info.public.is_some() {
            let before = self.block().await?;
            // This sets a block too, which would refuse a policy that opens only a prefix.
            self.set(LockerOptions::new().public(false)).await?;
            self.set_block(before).await?;
        }
        self.managed.remove(&Setting::Public);
        Ok(())
    }

    async fn update_block(&mut self, is_in_spec: bool) -> Result<()> {
        if is_in_spec && self.info.public.is_some() {
            self.set(LockerOptions::new().public(false)).await?;
        }
        if is_in_spec || self.managed.contains(&Setting::PublicAccessBlock) {
            let wanted = is_in_spec.then_some(PublicAccessBlock::ALL);
            if self.block().await? != wanted {
                self.set_block(wanted).await?;
            }
        }
        Setting::PublicAccessBlock.mark(self.managed, is_in_spec);
        Ok(())
    }

    async fn block(&self) -> Result<Option<PublicAccessBlock>> {
        let held = self.client.locker(&self.info.name);
        Ok(s3::access(&held, AccessPart::Status).await?.block)
    }

    async fn set_block(&self, block: Option<PublicAccessBlock>) -> Result<()> {
        let held = self.client.locker(&self.info.name);
        Ok(s3::edit_access(&held, AccessEdit::Block(block)).await?)
    }

    async fn update_policy(&mut self, locker: &Locker, in_spec: Option<&str>) -> Result<()> {
        if in_spec.is_some() || self.managed.contains(&Setting::Policy) {
            let wanted = in_spec.filter(|document| !document.is_empty());
            let held = self.client.locker(&self.info.name);
            if held.policy().await?.as_deref() != wanted {
                if wanted.is_some() {
                    key::reserve_name(self.client, locker).await?;
                }
                held.set_policy(wanted).await.map_err(refusal)?;
            }
        }
        Setting::Policy.mark(self.managed, in_spec.is_some());
        Ok(())
    }
}
