//! `berth lifecycle`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use berth_client::{Client, ErrorKind, LifecycleRule, Locker, Noncurrent, Transition, When};
use clap::{ArgGroup, Args, Subcommand};

use crate::input::{lifecycle_file, location, moment, text_file};
use crate::output::{Output, show_rules};
use crate::units::{self, count};

/// Rules take more room as JSON than they may when they are stored.
const FILE_MAX_BYTES: u64 = 16 << 20;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth lifecycle add docs old-logs --prefix logs/ --expire 90d
  berth lifecycle add docs history --expire-noncurrent 30d --keep-newer 3 --expire-markers
  berth lifecycle show docs
  berth lifecycle set docs rules.json")]
pub enum Lifecycle {
    /// Add a rule, or replace the one with this id. It applies to what is there already too
    #[command(after_help = "\
Example:
  berth lifecycle add docs raw --prefix raw/ --transition 30d:GLACIER_IR --expire 365d")]
    Add {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
        #[command(flatten)]
        rule: Box<RuleFlags>,
    },
    /// Remove one rule
    #[command(alias = "rm", after_help = "Example:\n  berth lifecycle remove docs raw")]
    Remove {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
        /// The rule's id
        id: String,
    },
    /// Replace all the rules with those in a file
    #[command(after_help = "Example:\n  berth lifecycle set docs rules.json")]
    Set {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
        /// JSON, as `show --json` and `aws s3api get-bucket-lifecycle-configuration` print it, or -
        /// for stdin
        file: PathBuf,
    },
    /// List the rules
    #[command(aliases = ["list", "ls"], after_help = "Example:\n  berth lifecycle show docs")]
    Show {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
    },
    /// Remove all the rules. What they have moved stays where it is
    #[command(after_help = "Example:\n  berth lifecycle clear docs")]
    Clear {
        /// The locker
        #[arg(value_parser = location::locker)]
        locker: String,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("noncurrent").multiple(true)))]
pub struct RuleFlags {
    /// The rule's name, of up to 255 characters
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: String,
    /// Only names that start with exactly this: `logs` also covers `logs-old`
    #[arg(long)]
    prefix: Option<String>,
    /// Only objects with this S3 tag. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = tag)]
    tag: Vec<(String, String)>,
    /// Only objects of more than this size
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    larger_than: Option<u64>,
    /// Only objects of less than this size
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    smaller_than: Option<u64>,
    /// Delete objects at an age such as 30d, or from a date such as 2027-06-01
    #[arg(long, value_name = "WHEN", value_parser = when)]
    expire: Option<When>,
    /// Move objects to STANDARD_IA or INTELLIGENT_TIERING (ssd), or to ONEZONE_IA or GLACIER_IR
    /// (hdd). Those under 128Ki move only if a size is given. May be repeated
    #[arg(long, value_name = "WHEN:CLASS", value_parser = |text: &str| transition(text, when))]
    transition: Vec<Transition<When>>,
    /// Delete versions for good, so many days after they were replaced or deleted
    #[arg(long, value_name = "DAYS", value_parser = days, group = "noncurrent")]
    expire_noncurrent: Option<u32>,
    /// Move such versions to another class. May be repeated
    #[arg(long, value_name = "DAYS:CLASS", group = "noncurrent")]
    #[arg(value_parser = |text: &str| transition(text, days))]
    transition_noncurrent: Vec<Transition<u32>>,
    /// Spare this many of each name's newest such versions, from 1 to 100
    #[arg(long, value_name = "N", requires = "noncurrent")]
    keep_newer: Option<u32>,
    /// Remove a delete marker once its name has no other version
    #[arg(long)]
    expire_markers: bool,
    /// Abort multipart uploads so many days after they began
    #[arg(long, value_name = "DAYS", value_parser = days)]
    abort_uploads: Option<u32>,
    /// Keep the rule, and have it do nothing
    #[arg(long)]
    disabled: bool,
}

fn tag(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("write a tag as KEY=VALUE")?;
    Ok((key.into(), value.into()))
}

fn days(text: &str) -> Result<u32> {
    let number = text.strip_suffix('d').unwrap_or(text);
    number.parse().ok().context("write a whole number of days, such as 30d")
}

fn when(text: &str) -> Result<When> {
    match (days(text), moment::date(text)) {
        (Ok(days), _) => Ok(When::Days(days)),
        (_, Ok(unix_ms)) => Ok(When::Date(unix_ms)),
        _ => bail!("write a whole number of days, such as 30d, or a date, such as 2027-06-01"),
    }
}

fn transition<T>(text: &str, when: fn(&str) -> Result<T>) -> Result<Transition<T>> {
    let (time, class) = text.rsplit_once(':').context("write it as in 30d:GLACIER_IR")?;
    Ok(Transition::new(when(time)?, class.parse()?))
}

impl RuleFlags {
    fn into_rule(self) -> LifecycleRule {
        let noncurrent = |days| Noncurrent::new(days, self.keep_newer);
        let mut rule = LifecycleRule::new(self.id);
        rule.enabled = !self.disabled;
        rule.filter.prefix = self.prefix.unwrap_or_default();
        rule.filter.tags = self.tag;
        rule.filter.larger_than_bytes = self.larger_than;
        rule.filter.smaller_than_bytes = self.smaller_than;
        rule.expiration = self.expire;
        rule.transitions = self.transition;
        rule.noncurrent_expiration = self.expire_noncurrent.map(noncurrent);
        for Transition { when, class, .. } in self.transition_noncurrent {
            rule.noncurrent_transitions.push(Transition::new(noncurrent(when), class));
        }
        rule.expires_lone_markers = self.expire_markers;
        rule.abort_uploads_after_days = self.abort_uploads;
        rule
    }
}

impl Lifecycle {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Add { locker, rule } => {
                let locker = client.locker(locker);
                let rule = rule.into_rule();
                let mut rules = locker.lifecycle().await?;
                match rules.iter_mut().find(|other| other.id == rule.id) {
                    Some(other) => *other = rule,
                    None => rules.push(rule),
                }
                replace(&locker, rules, output).await
            }
            Self::Remove { locker, id } => {
                let locker = client.locker(locker);
                let mut rules = locker.lifecycle().await?;
                let Some(index) = rules.iter().position(|rule| rule.id == id) else {
                    let message = format!("locker {} has no lifecycle rule {id:?}", locker.name());
                    return Err(ErrorKind::NotFound.because(message).into());
                };
                rules.remove(index);
                replace(&locker, rules, output).await
            }
            Self::Set { locker, file } => {
                let path = if file.as_os_str() == "-" { "/dev/stdin".into() } else { file };
                let text = text_file::read_up_to(&path, FILE_MAX_BYTES)?;
                let rules = lifecycle_file::parse(&text)
                    .with_context(|| format!("cannot read the rules in {}", path.display()))?;
                ensure!(!rules.is_empty(), "the file has no rules: use `berth lifecycle clear`");
                replace(&client.locker(locker), rules, output).await
            }
            Self::Show { locker } => {
                let rules = client.locker(locker).lifecycle().await?;
                output.lines(lifecycle_file::to_json(&rules)?, show_rules(&rules)).await
            }
            Self::Clear { locker } => replace(&client.locker(locker), Vec::new(), output).await,
        }
    }
}

async fn replace(locker: &Locker, rules: Vec<LifecycleRule>, output: Output) -> Result<()> {
    let name = locker.name();
    let number = rules.len() as u64;
    locker.set_lifecycle(rules).await?;
    let json = serde_json::json!({ "name": name, "lifecycle_rules": number });
    output.line(json, format!("locker {name} has {}", count(number, "lifecycle rule"))).await
}
