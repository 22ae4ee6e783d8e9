//! The names, ports, paths and settings of a `dev` cluster.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::Erasure;
use serde_json::{Value, json};

use crate::secrets::{
    ADMIN_KEY_ID, ADMIN_SECRET, CA, CERTIFICATE, CLUSTER_SECRET, ENV, PRIVATE_KEY,
};

/// Where each kind of port starts, counted from `--port`.
const S3_PORT: u16 = 0;
const S3_HTTP_PORT: u16 = 1;
const METADATA_PORTS: u16 = 10;
const METADATA_HTTP_PORTS: u16 = 20;
const OSD_PORTS: u16 = 30;
const OSD_HTTP_PORTS: u16 = 65;

pub const TLS_DIR: &str = "tls";
pub const MASTER_KEYS: &str = "master-keys";

pub struct Plan {
    /// The absolute path of the cluster's directory.
    pub dir: String,
    pub members: u16,
    pub osds: u16,
    /// How many disks each osd-node has.
    pub disks: u16,
    pub default_erasure: Option<Erasure>,
    pub disk_bytes: u64,
    pub port: u16,
    pub tls: bool,
    pub lifecycle_day: Option<Duration>,
}

pub struct Server {
    pub name: String,
    pub subcommand: &'static str,
    pub listen: SocketAddr,
    pub http: SocketAddr,
    pub dir: String,
    pub pid_file: String,
    pub settings: Value,
}

impl Server {
    pub fn config_file(&self) -> String {
        format!("{}/config.yaml", self.dir)
    }

    pub fn log_file(&self) -> String {
        format!("{}/log", self.dir)
    }
}

impl Plan {
    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.dir)
    }

    /// The path of a disk of the osd-node with this name.
    pub fn disk_file(&self, node: &str, index: u16) -> String {
        match index {
            0 => self.path(&format!("{node}/berth.disk")),
            _ => self.path(&format!("{node}/berth-{index}.disk")),
        }
    }

    /// Refuses a default under which no locker could be created.
    pub fn check_default_erasure(&self) -> Result<()> {
        let Some(scheme) = self.default_erasure else { return Ok(()) };
        let places = self.osds * self.disks.min(scheme.parity().into());
        ensure!(
            places >= scheme.shards().into(),
            "{scheme} needs {} disks, with at most {} on one osd-node: raise --osds or --disks",
            scheme.shards(),
            scheme.parity()
        );
        Ok(())
    }

    pub fn tls_file(&self, name: &str) -> String {
        self.path(&format!("{TLS_DIR}/{name}"))
    }

    pub fn env_file(&self) -> String {
        self.path(ENV)
    }

    fn address(&self, offset: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port + offset).into()
    }

    fn peers(&self) -> Vec<String> {
        (0..self.members).map(|index| self.address(METADATA_PORTS + index).to_string()).collect()
    }

    pub fn endpoint(&self) -> String {
        self.peers().join(",")
    }

    pub fn servers(&self) -> impl Iterator<Item = Server> {
        (0..self.members)
            .map(|index| self.member(index))
            .chain(self.osd_nodes())
            .chain([self.gateway()])
    }

    pub fn osd_nodes(&self) -> impl Iterator<Item = Server> {
        (0..self.osds).map(|index| self.osd_node(index))
    }

    pub fn s3_url(&self) -> String {
        format!("http://{}", self.address(S3_PORT))
    }

    fn gateway(&self) -> Server {
        let settings = json!({
            "metadata": self.peers(),
            "admin-key-id": ADMIN_KEY_ID,
            "admin-secret-file": self.path(ADMIN_SECRET),
            "domain": ["localhost"],
        });
        self.server("s3-gateway".into(), "s3-gateway", [S3_PORT, S3_HTTP_PORT], settings)
    }

    /// A server that holds the cluster's secret and certificate.
    fn peer(
        &self,
        name: String,
        subcommand: &'static str,
        ports: [u16; 2],
        mut settings: Value,
    ) -> Server {
        settings["advertise"] = json!(self.address(ports[0]));
        settings["cluster-secret-file"] = self.path(CLUSTER_SECRET).into();
        for (key, file) in [("tls-cert", CERTIFICATE), ("tls-key", PRIVATE_KEY)] {
            settings[key] = self.tls_file(file).into();
        }
        self.server(name, subcommand, ports, settings)
    }

    fn member(&self, index: u16) -> Server {
        let name = format!("metadata-{index}");
        let mut settings = json!({
            "dir": self.path(&format!("{name}/data")),
            "peers": self.peers(),
            "admin-key-id": ADMIN_KEY_ID,
            "admin-secret-file": self.path(ADMIN_SECRET),
            "default-replicas": self.osds.min(3),
            "allow-unsigned-functions": true,
            "repair-after": "20s",
            "audit-log": self.path(&format!("{name}/audit.log")),
            "master-keys-file": self.path(MASTER_KEYS),
        });
        if let Some(scheme) = self.default_erasure {
            settings["default-erasure"] = scheme.to_string().into();
        }
        if let Some(day) = self.lifecycle_day {
            settings["lifecycle-day"] = format!("{}ms", day.as_millis()).into();
        }
        let ports = [METADATA_PORTS + index, METADATA_HTTP_PORTS + index];
        self.peer(name, "metadata-server", ports, settings)
    }

    pub fn osd_node(&self, index: u16) -> Server {
        let name = format!("osd-{index}");
        let settings = json!({
            "metadata": self.peers(),
            "node": name,
            "disk": Vec::from_iter((0..self.disks).map(|disk| self.disk_file(&name, disk))),
            "disk-size": self.disk_bytes,
            "replace-missing-disks": true,
        });
        self.peer(name, "osd-node", [OSD_PORTS + index, OSD_HTTP_PORTS + index], settings)
    }

    fn server(
        &self,
        name: String,
        subcommand: &'static str,
        ports: [u16; 2],
        mut settings: Value,
    ) -> Server {
        let [listen, http] = ports.map(|offset| self.address(offset));
        settings["listen"] = json!(listen);
        settings["http-listen"] = json!(http);
        settings["no-tls"] = (!self.tls).into();
        settings["tls-ca"] = self.tls_file(CA).into();
        let dir = self.path(&name);
        let pid_file = self.path(&format!("run/{name}.pid"));
        Server { name, subcommand, listen, http, dir, pid_file, settings }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_largest_cluster_has_distinct_ports_within_its_hundred() {
        let plan = Plan {
            dir: "/d".into(),
            members: 5,
            osds: 32,
            disks: 1,
            default_erasure: None,
            disk_bytes: 1,
            port: 7400,
            tls: true,
            lifecycle_day: None,
        };
        let ports: BTreeSet<_> =
            plan.servers().flat_map(|server| [server.listen.port(), server.http.port()]).collect();
        assert_eq!((ports.len(), ports.first(), ports.last()), (76, Some(&7400), Some(&7496)));
    }
}
