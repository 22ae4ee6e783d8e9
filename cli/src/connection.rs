//! Finds the cluster, and lends a command a client that is closed however the command ends.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use berth_client::diagnosis::{self, Quorum};
use berth_client::{Client, Config};
use berth_types::quorum::QuorumLoss;

use crate::input::env_file::{self, AWS_KEY_ID, CA, ENDPOINT, KEY_ID, KEY_SECRET, NO_TLS};
use crate::input::text_file;
use crate::output::failure::Quiet;
use crate::process::signals::StopSignals;

const DEV_ENV: &str = ".berth/env";

/// Connects, runs `command` until it ends or a signal stops it, and closes the client.
pub async fn with_client<T>(command: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
    let config = config()?;
    let mut signals = StopSignals::catch()?;
    let client = tokio::select! {
        client = Client::connect(config) => client.context("cannot connect to the cluster")?,
        signal = signals.next() => return Err(Quiet::Signal(signal).into()),
    };
    let outcome = tokio::select! {
        // Ctrl-C also ends the program that feeds `put -`. That cut input must not be committed.
        biased;
        signal = signals.next() => Err(Quiet::Signal(signal).into()),
        outcome = command(&client) => outcome,
    };
    client.close().await;
    outcome
}

/// What came of a question to the cluster.
pub enum Reached<T> {
    Answer(T),
    NoQuorum(QuorumLoss),
}

/// As [`with_client`], and gives up as soon as the members say that they have no quorum. Other
/// commands wait for their timeout, in case it returns.
pub async fn unless_quorum_is_lost<T>(
    question: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<Reached<T>> {
    let mut members =
        diagnosis::watch_quorum(&config()?).context("cannot connect to the cluster")?;
    let loss = async {
        loop {
            if let Quorum::Lost(loss) = members.look().await {
                return loss;
            }
        }
    };
    tokio::select! {
        biased;
        answer = with_client(question) => answer.map(Reached::Answer),
        loss = loss => Ok(Reached::NoQuorum(loss)),
    }
}

/// The client's settings, from the environment or else from the file that `berth dev` writes.
pub fn config() -> Result<Config> {
    Ok(Config::from_variables(variables()?)?)
}

/// The variables that tell another program where the cluster is, wherever that runs.
pub fn shared_variables() -> Result<BTreeMap<String, String>> {
    let lookup = variables()?;
    let named = |name: &str| Some((name.to_owned(), lookup(name)?));
    let mut shared: BTreeMap<_, _> = [ENDPOINT, CA, NO_TLS].into_iter().filter_map(named).collect();
    if let Some(ca) = shared.get_mut(CA).filter(|ca| Path::new(ca.trim()).is_file()) {
        *ca = text_file::read(ca.trim().as_ref())?;
    }
    // If the AWS key is not the Berth key, the AWS endpoint is that of some other service.
    if lookup(AWS_KEY_ID) == lookup(KEY_ID) {
        shared.extend(named("AWS_ENDPOINT_URL"));
    }
    Ok(shared)
}

type Lookup = Box<dyn Fn(&str) -> Option<String>>;

fn variables() -> Result<Lookup> {
    let set = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    if set(ENDPOINT).is_some() {
        return Ok(Box::new(set));
    }
    let path = Path::new(DEV_ENV);
    ensure!(
        path.try_exists().unwrap_or(true),
        "{ENDPOINT} is not set, and there is no ./{DEV_ENV}: start a cluster here with \
         `berth dev`, or run `source DIR/env` for one that runs elsewhere"
    );
    let file = env_file::parse(&text_file::read(path)?);
    let file = file.with_context(|| format!("cannot read {DEV_ENV}"))?;
    Ok(Box::new(move |name| choose(name, set, &file)))
}

/// The value of one variable. The environment goes before the file, so that a new key can be tried
/// on a `dev` cluster. If the environment has only a key's id or only its secret, the other half is
/// never taken from the admin's key in the file.
fn choose(
    name: &str,
    set: impl Fn(&str) -> Option<String>,
    file: &HashMap<String, String>,
) -> Option<String> {
    let key = [KEY_ID, KEY_SECRET];
    let own_key = key.contains(&name) && key.iter().any(|half| set(half).is_some());
    set(name).or_else(|| file.get(name).filter(|_| !own_key).cloned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_comes_whole_from_the_environment_or_from_the_file() {
        let file = [ENDPOINT, KEY_ID, KEY_SECRET].map(|name| (name.into(), "file".into())).into();
        let only_id = |name: &str| (name == KEY_ID).then(|| "mine".to_owned());
        assert_eq!(choose(ENDPOINT, only_id, &file).unwrap(), "file");
        assert_eq!(choose(KEY_ID, only_id, &file).unwrap(), "mine");
        assert_eq!(choose(KEY_SECRET, only_id, &file), None);
        assert_eq!(choose(KEY_SECRET, |_| None, &file).unwrap(), "file");
    }
}
