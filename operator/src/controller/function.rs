//! Reconciles a FunctionObject.

use kube::ResourceExt;
use kube::api::ListParams;

use super::status::{self, Conditions, READY};
use super::{Context, Reconciled};
use crate::problem::{Problem, Reason, Result};
use crate::provision::function as provision;
use crate::resource::{FunctionObject, FunctionObjectStatus, Locker};

impl FunctionObject {
    async fn save(&self, context: &Context, outcome: Result<FunctionObjectStatus>) -> Result<()> {
        let old = self.status.clone().unwrap_or_default();
        let mut new = outcome.clone().unwrap_or_else(|_| old.clone());
        let mut conditions = Conditions::new(&old.conditions, self.metadata.generation);
        conditions.set(
            READY,
            outcome.map(|new| format!("it runs as {}", new.function.unwrap_or_default())),
        );
        new.conditions = conditions.new.clone();
        new.observed_generation = self.metadata.generation;
        status::save(context, self, &old, &new, &conditions).await
    }
}

impl Reconciled for FunctionObject {
    async fn provide(&self, context: &Context) -> Result<()> {
        let status =
            provision::provide(&context.berth().await?, &context.namespace(self.tenant()), self)
                .await?;
        self.save(context, Ok(status)).await
    }

    async fn release(&self, context: &Context) -> Result<()> {
        let lockers =
            context.namespace(self.tenant()).api::<Locker>().list(&ListParams::default()).await?;
        if let Some(user) = lockers.iter().find(|locker| locker.attaches(&self.name_any())) {
            return Err(Reason::InUse.because(format!(
                "Locker {} attaches it: take it out of spec.functions there",
                user.name_any()
            )));
        }
        provision::release(&context.berth().await?, self).await
    }

    async fn report(&self, context: &Context, problem: Problem) -> Result<()> {
        self.save(context, Err(problem)).await
    }
}
