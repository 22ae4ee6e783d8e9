//! Gives each flag of a server an environment variable and a key in a YAML file.
//!
//! The flags are the one definition. Whatever its source, a value goes through its flag's parser.

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::marker::PhantomData;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::builder::BoolishValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};
use serde_yaml::Value;

use crate::input::text_file;

/// The settings `T`, as far as flags and the environment give them.
pub struct Layered<T> {
    given: ArgMatches,
    settings: PhantomData<T>,
}

/// The environment variable of a flag: `BERTH_CAPABILITY_TTL` for `capability-ttl`.
pub fn variable(flag: &str) -> String {
    format!("BERTH_{}", flag.to_uppercase().replace('-', "_"))
}

/// Lets a flag without a value take one, so that `--flag=false` can overrule a lower layer.
pub fn switch(flag: Arg) -> Arg {
    flag.action(ArgAction::Set)
        .value_name("BOOL")
        .value_parser(BoolishValueParser::new())
        .num_args(0..=1)
        .require_equals(true)
        .default_missing_value("true")
        .default_value("false")
        .hide_default_value(true)
        .hide_possible_values(true)
}

/// Makes a [`switch`] of each flag whose id is among `ids`.
pub fn switches(ids: &[&str]) -> impl Fn(Arg) -> Arg {
    move |flag| if ids.contains(&flag.get_id().as_str()) { switch(flag) } else { flag }
}

/// Whether a variable has a value, or `None` if it is absent. Templates often leave one empty to
/// mean that it is not set.
fn is_set(variable: &str) -> Option<bool> {
    std::env::var_os(variable).map(|value| !value.is_empty())
}

fn long(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

impl<T: Args> Args for Layered<T> {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new("config")
            .long("config")
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .help("A YAML file with these flags' names as keys. Flags and variables overrule it");
        T::augment_args(command.arg(config)).mut_args(|flag| {
            let variable = variable(long(&flag));
            let flag = flag.required(false).hide_env_values(true);
            if is_set(&variable) == Some(false) { flag } else { flag.env(variable) }
        })
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<T> FromArgMatches for Layered<T> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self { given: matches.clone(), settings: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.given = matches.clone();
        Ok(())
    }
}

impl<T: Args> Layered<T> {
    /// Fills in from the file what flags and the environment left open.
    pub fn resolve(self) -> Result<T> {
        let definition = T::augment_args(Command::new("berth").no_binary_name(true));
        let mut file = match self.given.get_one::<PathBuf>("config") {
            Some(path) => parse_file(&text_file::read(path)?, &definition)
                .with_context(|| format!("in {}", path.display()))?,
            None => BTreeMap::new(),
        };
        let mut words = Vec::new();
        for flag in definition.get_arguments() {
            let id = flag.get_id().as_str();
            let name = long(flag);
            let values: Vec<OsString> = match self.given.value_source(id) {
                Some(ValueSource::CommandLine | ValueSource::EnvVariable) => {
                    self.given.get_raw(id).into_iter().flatten().map(Into::into).collect()
                }
                _ if secret_is_in_environment(name) => Vec::new(),
                _ => file.remove(name).into_iter().flatten().map(Into::into).collect(),
            };
            ensure!(
                !values.is_empty() || !flag.is_required_set(),
                "--{name} is missing: give the flag, {}, or `{name}` in the --config file",
                variable(name)
            );
            words.extend(values.iter().map(|value| word(name, value)));
        }
        // Lists are split by now, and an item of a YAML list may hold a comma.
        let definition = definition.mut_args(|flag| flag.value_delimiter(None));
        Ok(T::from_arg_matches(&definition.try_get_matches_from(words)?)?)
    }
}

/// Whether this flag is an `x-secret-file` whose secret is in `BERTH_X_SECRET`. That is the
/// environment's way to give the flag, so it overrules the YAML file too.
fn secret_is_in_environment(flag: &str) -> bool {
    let secret = flag.strip_suffix("-file").filter(|name| name.ends_with("-secret"));
    secret.is_some_and(|name| is_set(&variable(name)) == Some(true))
}

fn word(flag: &str, value: &OsStr) -> OsString {
    let mut word = OsString::from(format!("--{flag}="));
    word.push(value);
    word
}

/// The checked values of each flag that `text` names.
fn parse_file(text: &str, definition: &Command) -> Result<BTreeMap<String, Vec<String>>> {
    let entries = match serde_yaml::from_str(text).context("it is not valid YAML")? {
        Value::Null => return Ok(BTreeMap::new()),
        Value::Mapping(entries) => entries,
        _ => bail!("it must hold lines of the form `name: value`"),
    };
    let mut settings = BTreeMap::new();
    for (key, value) in entries {
        let key = scalar(key).context("a key is not a plain name")?;
        let name = key.replace('_', "-");
        let Some(flag) = definition.get_arguments().find(|flag| long(flag) == name) else {
            let known: Vec<_> = definition.get_arguments().map(long).collect();
            bail!("unknown setting `{key}`: the settings are {}", known.join(", "));
        };
        let values = values(flag, value).with_context(|| format!("`{key}` is wrong"))?;
        ensure!(settings.insert(name, values).is_none(), "`{key}` is given twice: remove one");
    }
    Ok(settings)
}

fn values(flag: &Arg, value: Value) -> Result<Vec<String>> {
    let values = match (value, flag.get_value_delimiter()) {
        (Value::Null, _) => Vec::new(),
        (Value::Sequence(items), Some(_)) => {
            items.into_iter().map(scalar).collect::<Result<_>>()?
        }
        (value, Some(delimiter)) => {
            scalar(value)?.split(delimiter).map(|item| item.trim().into()).collect()
        }
        (value, None) => vec![scalar(value)?],
    };
    let alone = Command::new("berth").no_binary_name(true).arg(flag.clone().value_delimiter(None));
    for value in &values {
        let parsed = alone.clone().try_get_matches_from([word(long(flag), value.as_ref())]);
        parsed.map_err(|error| match error.source() {
            Some(cause) => anyhow!("{cause}"),
            None => anyhow!("{value:?} is not a value of --{}: see --help", long(flag)),
        })?;
    }
    Ok(values)
}

fn scalar(value: Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Number(number) => Ok(number.to_string()),
        Value::Bool(truth) => Ok(truth.to_string()),
        _ => bail!("it must be one word, number or quoted text"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Args, Debug, PartialEq)]
    #[command(mut_arg("be_loud", switch))]
    struct Sample {
        #[arg(long)]
        sample_name: String,
        #[arg(long, default_value = "1Ki", value_parser = crate::units::size)]
        sample_size: u64,
        #[arg(long, value_delimiter = ',')]
        items: Vec<String>,
        #[arg(long)]
        be_loud: bool,
    }

    fn resolve(yaml: &str, flags: &[&str]) -> Result<Sample> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, yaml).unwrap();
        let words = [&["berth", "--config", file.path().to_str().unwrap()], flags].concat();
        let command = Layered::<Sample>::augment_args(Command::new("berth"));
        Layered::from_arg_matches(&command.try_get_matches_from(words)?)?.resolve()
    }

    #[test]
    fn a_flag_overrules_the_file_which_overrules_the_default() {
        let yaml = "sample-name: 7\nitems: [a, 'b,c']\nbe_loud: yes\n";
        let sample = |items: &[&str], be_loud| Sample {
            sample_name: "7".into(),
            sample_size: 1024,
            items: items.iter().map(ToString::to_string).collect(),
            be_loud,
        };
        assert_eq!(resolve(yaml, &[]).unwrap(), sample(&["a", "b,c"], true));
        let flags = ["--items=x,y", "--items=z", "--be-loud=false"];
        assert_eq!(resolve(yaml, &flags).unwrap(), sample(&["x", "y", "z"], false));
        let yaml = "sample-name: 7\nitems: a, b\nsample-size:\n";
        assert_eq!(resolve(yaml, &["--be-loud"]).unwrap(), sample(&["a", "b"], true));
    }

    #[test]
    fn each_fault_in_the_file_is_named() {
        for (yaml, expected) in [
            ("# nothing\n", "BERTH_SAMPLE_NAME"),
            ("sample-nme: a", "unknown setting `sample-nme`"),
            ("sample-size: big", "`sample-size` is wrong: \"big\" is not a size"),
            ("sample-name: [a, b]", "`sample-name` is wrong"),
            ("sample-name: a\nsample_name: b", "twice"),
            ("sample-name: a\nsample-name: b", "duplicate"),
            ("sample-name=a", "name: value"),
            ("a: 1\n\tb: 2", "line 2"),
        ] {
            let message = format!("{:#}", resolve(yaml, &[]).unwrap_err());
            assert!(message.contains(expected), "{yaml:?} gave {message}");
        }
    }
}
