//! Reconciles a Locker.

use berth_units::show_size;
use kube::ResourceExt;
use kube::runtime::events::EventType;

use super::status::{self, Conditions, READY};
use super::{Context, Reconciled, secret};
use crate::problem::{Problem, Result};
use crate::provision::locker::{self as provision, Provided};
use crate::resource::{Locker, LockerStatus};

impl Reconciled for Locker {
    async fn provide(&self, context: &Context) -> Result<()> {
        let namespace = context.namespace(self.tenant());
        let Provided { info, created, reserved, attached, key } =
            provision::provide(&context.berth().await?, &namespace, self).await?;
        let old = self.status.clone().unwrap_or_default();
        if created && old.locker_name.is_some() {
            let note =
                format!("locker {} was gone from Berth, and has been made again, empty", info.name);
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
        let ready = published.and(attached.clone()).and(reserved.clone());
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
        new.locker_name = Some(info.name);
        new.replicas = Some(info.replicas.into());
        new.reserved = booked;
        new.reserved_iops = info.reserved_iops.map(|iops| iops as i64);
        new.reserved_bytes_per_second = info.reservation.map(|_| info.reserved_bytes_per_s as i64);
        if context.usage_is_due(self.uid()) || new != old {
            new.objects = Some(info.objects as i64);
            new.used_bytes = Some(info.used_bytes as i64);
            new.used = Some(show_size(info.used_bytes));
        }
        status::save(context, self, &old, &new, &conditions).await?;
        ready.or_else(|problem| if problem.reason.is_transient() { Err(problem) } else { Ok(()) })
    }

    async fn release(&self, context: &Context) -> Result<()> {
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
            ..old.clone()
        };
        status::save(context, self, &old, &new, &conditions).await
    }
}
