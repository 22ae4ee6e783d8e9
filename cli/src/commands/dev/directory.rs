//! The files of a `dev` cluster. Each is private, and appears whole or not at all.

use std::fs::{self, File, TryLockError};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use berth_client::Config;

use super::plan::{self, Plan};
use crate::input::{env_file, text_file};
use crate::output::failure::tell;
use crate::secrets;
use crate::secrets::private_file::{make_directory, write, write_directory};

/// Holds the [`fixed_flags`] of the first run.
const FOUNDED: &str = "founded";
/// The CA's key is not kept, so nothing renews a certificate.
const CERTIFICATE_DAYS: u32 = 36_500;

/// A cluster's directory, which no other `dev` can use while this exists.
pub struct Directory {
    path: String,
    _lock: File,
}

impl Directory {
    pub fn lock(path: &Path) -> Result<Self> {
        let unusable = || format!("cannot use {} (choose another --dir)", path.display());
        let is_new = !path.exists();
        make_directory(path.join("run")).with_context(unusable)?;
        if is_new {
            fs::write(path.join(".gitignore"), "*\n").with_context(unusable)?;
        }
        let lock = File::create(path.join("run/lock")).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another `berth dev` is running in {}: stop it, or choose another --dir and --port",
                path.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let absolute = path.canonicalize().with_context(unusable)?;
        let path = absolute.to_str().context("its path is not UTF-8").with_context(unusable)?;
        Ok(Self { path: path.to_owned(), _lock: lock })
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// Checks `plan` against the cluster that ran here before.
    pub fn check(&self, plan: &Plan) -> Result<()> {
        let founded = plan.path(FOUNDED);
        if Path::new(&founded).exists() {
            let flags = text_file::read(founded.as_ref())?.trim().to_owned();
            ensure!(
                flags == fixed_flags(plan),
                "the cluster in {} was made with {flags}, which cannot change: give that, or \
                 choose another --dir",
                self.path
            );
        }
        let left_out = plan.osd_node(plan.osds);
        if Path::new(&left_out.dir).exists() {
            let name = left_out.name;
            tell(format_args!("warning: {name} may hold data, and will be down: raise --osds"));
        }
        let left_out = plan.disk_file(&plan.osd_node(0).name, plan.disks);
        if Path::new(&left_out).exists() {
            tell(format_args!(
                "warning: {left_out} may hold data, and will be down: raise --disks"
            ));
        }
        Ok(())
    }

    /// Writes all that the servers and their users need, and returns the admin's settings.
    pub fn prepare(&self, plan: &Plan) -> Result<Config> {
        write_once(&plan.path(FOUNDED), &fixed_flags(plan))?;
        write_once(&plan.path(secrets::CLUSTER_SECRET), &secrets::new_secret())?;
        let admin_secret = write_once(&plan.path(secrets::ADMIN_SECRET), &secrets::new_secret())?;
        write_once(&plan.path(plan::MASTER_KEYS), "# Add a line from `berth encryption new-key`.")?;
        write_certificates(&plan.path(plan::TLS_DIR))?;
        for server in plan.servers() {
            make_directory(&server.dir)?;
            let yaml = serde_yaml::to_string(&server.settings)?;
            write(server.config_file(), &format!("# Each `berth dev` writes this anew.\n{yaml}"))?;
        }
        let variables = [
            (env_file::ENDPOINT, plan.endpoint()),
            (env_file::CA, plan.tls_file(secrets::CA)),
            (env_file::NO_TLS, (!plan.tls).to_string()),
            (env_file::KEY_ID, secrets::ADMIN_KEY_ID.to_owned()),
            (env_file::KEY_SECRET, admin_secret.clone()),
            ("AWS_ENDPOINT_URL", plan.s3_url()),
            ("AWS_ACCESS_KEY_ID", secrets::ADMIN_KEY_ID.to_owned()),
            ("AWS_SECRET_ACCESS_KEY", admin_secret),
        ];
        let variables = [
            &variables[..],
            &berth_operator::AWS_DEFAULTS.map(|(name, value)| (name, value.to_owned())),
        ]
        .concat();
        let exports = variables.iter().map(|(name, value)| env_file::export(name, value) + "\n");
        write(plan.env_file(), &exports.collect::<String>())?;
        Ok(Config::from_variables(|wanted| {
            variables.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.clone())
        })?)
    }
}

/// The flags that may not change between runs. Members find each other at the addresses in their
/// log, so only a lone member can move to another port.
fn fixed_flags(plan: &Plan) -> String {
    match plan.members {
        1 => "--metadata 1".into(),
        members => format!("--metadata {members} --port {}", plan.port),
    }
}

/// Makes a CA and a certificate unless they exist.
fn write_certificates(dir: &str) -> Result<()> {
    if Path::new(dir).exists() {
        return Ok(());
    }
    let (authority, issued) = secrets::new_certificates(CERTIFICATE_DAYS, CERTIFICATE_DAYS)?;
    let files = [
        (secrets::CA, authority.certificate.as_str()),
        (secrets::CERTIFICATE, &issued.certificate),
        (secrets::PRIVATE_KEY, &issued.key),
    ];
    write_directory(dir, &files)
}

/// Returns the line that the file holds, which is `line` if the file was missing.
fn write_once(path: &str, line: &str) -> Result<String> {
    if !Path::new(path).exists() {
        write(path, &format!("{line}\n"))?;
    }
    Ok(text_file::read(path.as_ref())?.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn plan(directory: &Directory, members: u16) -> Plan {
        Plan {
            dir: directory.path.clone(),
            members,
            osds: 1,
            disks: 1,
            default_erasure: None,
            disk_bytes: 1,
            port: 1,
            tls: true,
            lifecycle_day: None,
        }
    }

    #[test]
    fn secrets_are_private_and_made_once() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap();
        let files = ["cluster-secret", "admin-secret", "tls/ca.pem", "tls/server-key.pem", "env"];
        let files = files.map(|name| dir.path().join(name));
        let prepare = || {
            directory.prepare(&plan(&directory, 1)).unwrap();
            files.each_ref().map(|file| fs::read(file).unwrap())
        };
        assert_eq!(prepare(), prepare());
        let modes = files.map(|file| file.metadata().unwrap().permissions().mode() & 0o777);
        assert_eq!(modes, [0o600; 5]);
    }

    #[test]
    fn a_second_dev_and_changed_members_are_refused() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap();
        assert!(Directory::lock(dir.path()).is_err());
        directory.prepare(&plan(&directory, 3)).unwrap();
        assert!(directory.check(&plan(&directory, 3)).is_ok());
        let refusal = directory.check(&plan(&directory, 1)).unwrap_err();
        assert!(refusal.to_string().contains("--metadata 3"), "{refusal}");
        assert!(directory.check(&Plan { port: 2, ..plan(&directory, 3) }).is_err());
    }
}
