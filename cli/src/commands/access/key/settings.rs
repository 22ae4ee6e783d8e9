//! The flags that say what a key may do, and for how long.

use anyhow::{Result, ensure};
use berth_client::{Grant, KeyOptions, LockerAllowance, Permission, Permissions};
use clap::Args;

use crate::input::or_none::{OrNone, or_none};
use crate::input::{grant, location, moment};
use crate::output::failure::tell;
use crate::units::{self, count, show_size, show_time};

#[derive(Args)]
pub struct Settings {
    /// What it may do in a locker, or under a prefix in one; repeat for more
    #[arg(long, value_name = "LOCKER[/PREFIX]:PERMISSIONS", value_parser = grant::parse)]
    #[arg(conflicts_with_all = ["locker", "allow"])]
    grant: Vec<Grant>,
    /// A locker that it may reach; repeat for more [default for a new key: all, present and future]
    #[arg(long, value_delimiter = ',', value_parser = location::locker)]
    locker: Vec<String>,
    #[arg(long, value_name = "PERMISSIONS", value_parser = grant::permissions, help = allow_help())]
    allow: Vec<Permissions>,
    /// How many lockers it may create, and then own
    #[arg(long, value_name = "N")]
    create_lockers: Option<u32>,
    /// The most that the quotas of those lockers may come to, or none
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| or_none(text, units::size))]
    quota: Option<OrNone<u64>>,
    /// When it stops working: a date, a span such as 90d, or never
    #[arg(long, value_name = "TIME", value_parser = expiry)]
    expires: Option<OrNone<u64>>,
    /// A web identity that may get a temporary key from it, in place of those so far; repeat for
    /// more. A * may end it
    #[arg(long, value_name = "ISSUER:SUBJECT")]
    identity: Vec<String>,
}

fn allow_help() -> String {
    let words: Vec<_> = Permissions::all().iter().map(Permission::as_str).collect();
    format!(
        "What it may do in every one of those lockers, between commas: read-only, read-write, or \
         any of {} [default for a new key: all]",
        words.join(", ")
    )
}

fn expiry(text: &str) -> Result<OrNone<u64>> {
    if text.trim().eq_ignore_ascii_case("never") {
        Ok(OrNone(None))
    } else {
        or_none(text, moment::future)
    }
}

impl Settings {
    /// The options for a new key. One that is given no grant and may create no lockers gets every
    /// permission in every locker.
    pub fn for_new_key(&self) -> Result<KeyOptions> {
        let options = self.options(LockerAllowance::default())?;
        Ok(if self.is_unlimited() { options.grants(self.locker_grants()) } else { options })
    }

    /// The options that the flags name. `allowance` is the key's own so far.
    pub fn options(&self, allowance: LockerAllowance) -> Result<KeyOptions> {
        let mut options = KeyOptions::new();
        if !self.grant.is_empty() {
            options = options.grants(self.grant.clone());
        } else if self.names_grants() {
            options = options.grants(self.locker_grants());
        }
        if let Some(OrNone(unix_ms)) = self.expires {
            options = options.expires_unix_ms(unix_ms);
        }
        if !self.identity.is_empty() {
            options = options.identities(&self.identity);
        }
        if self.create_lockers.is_some() || self.quota.is_some() {
            let lockers = self.create_lockers.unwrap_or(allowance.lockers);
            ensure!(
                lockers > 0 || self.quota.is_none(),
                "--quota is for the lockers that a key creates, so it needs --create-lockers"
            );
            let quota_bytes = self.quota.as_ref().map_or(allowance.quota_bytes, |quota| quota.0);
            options = options.create_lockers(LockerAllowance::new(lockers, quota_bytes));
        }
        Ok(options)
    }

    /// For a new key, either flag alone has a default of everything. In a change, that would widen a
    /// key which was meant to be narrowed.
    pub fn require_whole_grants(&self) -> Result<()> {
        ensure!(
            self.locker.is_empty() == self.allow.is_empty(),
            "new grants replace all of a key's others, so give both --locker and --allow, or --grant"
        );
        Ok(())
    }

    pub fn names_grants(&self) -> bool {
        !(self.grant.is_empty() && self.locker.is_empty() && self.allow.is_empty())
    }

    fn is_unlimited(&self) -> bool {
        !self.names_grants() && self.create_lockers.is_none()
    }

    fn allowed(&self) -> Permissions {
        match &self.allow[..] {
            [] => Permissions::all(),
            lists => lists.iter().flat_map(|list| list.iter()).collect(),
        }
    }

    /// The grants that `--locker` and `--allow` stand for.
    fn locker_grants(&self) -> Vec<Grant> {
        if self.locker.is_empty() {
            return vec![Grant::every_locker(self.allowed())];
        }
        self.locker.iter().map(|locker| Grant::locker(locker, self.allowed())).collect()
    }

    /// Says on stderr what the new key `name` has been given.
    pub fn tell_of_new_key(&self, name: &str) {
        if self.is_unlimited() || self.names_grants() {
            self.tell_of_grants(name);
        }
        if let Some(lockers) = self.create_lockers {
            let quota = self.quota.as_ref().and_then(|quota| quota.0);
            let quota = quota
                .map_or("no quota".into(), |bytes| format!("{} for them all", show_size(bytes)));
            tell(format_args!(
                "note: key {name} may create {}, with {quota}",
                count(lockers.into(), "locker")
            ));
        }
        if let Some(OrNone(Some(unix_ms))) = self.expires {
            tell(format_args!("note: key {name} expires at {}", show_time(unix_ms)));
        }
    }

    pub fn tell_of_grants(&self, name: &str) {
        for grant in &self.grant {
            let reach = match (grant.locker_name(), grant.prefix()) {
                (None, _) => "in every locker, present and future".to_owned(),
                (Some(locker), "") => format!("in locker {locker}"),
                (Some(locker), prefix) => {
                    format!("in locker {locker}, on the names that start with {prefix:?}")
                }
            };
            tell(format_args!("note: key {name} was granted {} {reach}", grant.permissions));
        }
        if !self.grant.is_empty() {
            return;
        }
        let permissions = self.allowed();
        let reach = match &self.locker[..] {
            [] => "every locker, present and future".to_owned(),
            [one] => format!("locker {one}"),
            several => format!("each of the lockers {}", several.join(", ")),
        };
        tell(format_args!("note: key {name} was granted {permissions} in {reach}"));
        if self.locker.len() > 1 && self.allow.iter().any(|list| *list != permissions) {
            tell(format_args!(
                "warning: every --allow holds for every --locker, whatever their order; for different \
                 permissions, run `berth key update {name}` with a --grant for each locker"
            ));
        }
    }
}
