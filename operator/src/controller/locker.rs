//! Reconciles a Locker.

use berth_client::LockerInfo;
use berth_units::show_size;
use kube::ResourceExt;
use kube::runtime::events::EventType;

use super::status::{self, Conditions, READY};
use super::{Context, Reconciled, secret};
use crate::problem::{Problem, Reason, Result};
use crate::provision::locker::{self as provision, Provided};
use crate::resource::{DeletionPolicy, Locker, LockerStatus};

/// Sets what the locker holds, and what others may have set. The definition of the last release
/// drops some of these fields, so a difference in them must not be what causes a write.
fn show_usage(status: &mut LockerStatus, info: &LockerInfo) {
    status.objects = Some(info.objects as i64);
    status.used_bytes = Some(info.used_bytes as i64);
    status.used = Some(show_size(info.used_bytes));
    status.versioning = info.versioning.map(Into::into);
    status.object_lock = info.object_lock.map(|_| true);
    status.lifecycle_rules = info.lifecycle_rules.map(Into::into);
    let history = info.history.unwrap_or_default();
    status.old_versions = Some(history.old_versions as i64);
    status.old_version_bytes = Some(history.old_version_bytes as i64);
    status.snapshots = Some(history.snapshots as i64);
    status.snapshot_bytes = Some(history.snapshot_bytes as i64);
    show_redundancy(status, info);
}

fn show_redundancy(status: &mut LockerStatus, info: &LockerInfo) {
    status.erasure = info.erasure.map(|scheme| scheme.to_string());
    status.cold_erasure = info.cold_erasure.map(|scheme| scheme.to_string());
    // A new leader has yet to count the raw bytes, and the last ones stay until it has.
    if let Some(raw_bytes) = info.raw_bytes {
        let raw = show_size(raw_bytes);
        status.raw_bytes = Some(raw_bytes as i64);
        status.raw = Some(match info.used_bytes {
            0 => raw,
            used_bytes => format!("{raw} ({:.2}x)", raw_bytes as f64 / used_bytes as f64),
        });
    }
    status.converting_bytes = info.converting_bytes.map(|bytes| bytes as i64);
    status.converting = info.converting_bytes.filter(|bytes| *bytes > 0).map(|left_bytes| {
        let all_bytes = info.used_bytes.max(left_bytes);
        let percent = (all_bytes - left_bytes) * 100 / all_bytes;
        format!("{} left, {percent}% done", show_size(left_bytes))
    });
}

impl Reconciled for Locker {
    async fn provide(&self, context: &Context) -> Result<()> {
        let namespace = context.namespace(self.tenant());
        let Provided {
            info,
            created,
            carried,
            reserved,
            attached,
            history,
            access,
            managed,
            key,
            role_arn,
        } = provision::provide(&context.berth().await?, &namespace, self).await?;
        let old = self.status.clone().unwrap_or_default();
        if created && old.locker_name.is_some() {
            let how = if self.spec.source.is_some() { "from its source" } else { "empty" };
            let note =
                format!("locker {} was gone from Berth, and has been made again, {how}", info.name);
            status::announce(context, self, EventType::Warning, "Recreated", &note).await;
        }
        let mut new = old.clone();
        let mut published = Ok(());
        if let Some(key) = key {
            let variables = provision::variables(&context.shared_variables()?, &info.name, &key);
            published = secret::write(&namespace.api(), self, variables).await;
            new.secret_name = published.is_ok().then(|| self.secret_name()).or(new.secret_name);
        }

        let mut conditions = Conditions::new(&old.conditions, self.metadata.generation);
        let access = access.and(check_service_accounts(context, self));
        let ready = published
            .and(carried)
            .and(history)
            .and(attached.clone())
            .and(access)
            .and(reserved.clone());
        let booked = info.show_reserved();
        let usable = format!("Secret {} has a key to locker {}", self.secret_name(), info.name);
        conditions.set(READY, ready.clone().map(|()| usable));
        if self.spec.reservation.is_some() {
            let message = format!("{} is booked", booked.as_deref().unwrap_or("nothing"));
            conditions.set("Reserved", reserved.map(|()| message));
        }
        if !self.spec.functions.is_empty() {
            conditions.set("FunctionsAttached", attached.map(|()| "as the spec lists them".into()));
        }
        new.conditions = conditions.new.clone();
        new.observed_generation = self.metadata.generation;
        new.locker_name = Some(info.name.clone());
        new.managed_settings = managed;
        new.replicas = Some(info.replicas.into());
        new.reserved = booked;
        new.reserved_iops = info.reserved_iops.map(|iops| iops as i64);
        new.reserved_bytes_per_second = info.reservation.map(|_| info.reserved_bytes_per_s as i64);
        if context.usage_is_due(self.uid()) || new != old {
            show_usage(&mut new, &info);
            // The definition of the last release drops this too.
            new.role_arn = Some(role_arn);
        }
        status::save(context, self, &old, &new, &conditions).await?;
        ready.or_else(|problem| if problem.reason.is_transient() { Err(problem) } else { Ok(()) })
    }

    async fn release(&self, context: &Context) -> Result<()> {
        if self.spec.deletion_policy == DeletionPolicy::Delete && self.is_bound() {
            let snapshots = context.namespace(self.tenant()).snapshots().await?;
            if let Some(user) = snapshots.iter().find(|it| it.keeps_one_in(&self.locker_name())) {
                return Err(Reason::InUse.because(format!(
                    "LockerSnapshot {} would be destroyed with the locker: delete that first, or \
                     set spec.deletionPolicy to Retain",
                    user.name_any()
                )));
            }
        }
        provision::release(&context.berth().await?, self).await
    }

    async fn report(&self, context: &Context, problem: Problem) -> Result<()> {
        let old = self.status.clone().unwrap_or_default();
        let mut conditions = Conditions::new(&old.conditions, self.metadata.generation);
        conditions.set(READY, Err(problem));
        conditions.keep_others();
        let new = LockerStatus {
            conditions: conditions.new.clone(),
            observed_generation: self.metadata.generation,
            // The spec's settings may have been applied before the step that failed.
            managed_settings: self.settings_from_spec(),
            ..old.clone()
        };
        status::save(context, self, &old, &new, &conditions).await
    }
}

fn check_service_accounts(context: &Context, locker: &Locker) -> Result<()> {
    if context.config.refuse_service_accounts && !locker.identities()?.is_empty() {
        return Err(Reason::Forbidden.because(
            "no gateway takes pods' tokens: take out spec.serviceAccounts, or have the admin turn on \
             s3.serviceAccountTokens",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recount_keeps_the_raw_bytes_and_does_not_pass_for_a_finished_conversion() {
        let mut status = LockerStatus::default();
        let mut show = |raw_bytes, converting_bytes| {
            let mut info = LockerInfo::default();
            info.used_bytes = 400;
            info.raw_bytes = raw_bytes;
            info.converting_bytes = converting_bytes;
            show_redundancy(&mut status, &info);
            status.clone()
        };
        let under_way = show(Some(900), Some(1));
        assert_eq!(under_way.raw.unwrap(), "900 B (2.25x)");
        assert_eq!(under_way.converting.unwrap(), "1 B left, 99% done");

        let done = show(Some(600), Some(0));
        assert_eq!((done.converting_bytes, done.converting), (Some(0), None));

        let recounting = show(None, None);
        assert_eq!((recounting.raw_bytes, recounting.converting_bytes), (Some(600), None));
    }
}
