//! One tenant's stalled S3 clients stay within the gateway's memory, and keep no other tenant out.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use berth_client::{Client, Grant, LockerOptions, Permissions};
use berth_e2e::s3::{Connection, Head, Key};
use berth_e2e::{Cluster, PATIENCE, Server, Setup, berth, until};
use futures_util::{StreamExt, stream};

use crate::fixture::{assert_same, noise};

const MIB: usize = 1 << 20;

/// A cluster with the buckets `noisy` and `quiet`, which are two tenants.
struct Neighbours {
    cluster: Cluster,
    admin: Client,
    noisy: Key,
    quiet: Key,
    memory_bytes: usize,
}

impl Neighbours {
    async fn start(memory_bytes: usize) -> Self {
        berth_e2e::allow_many_files();
        let mut cluster = Setup::new().osds(1).start();
        cluster.gateways[0].set("BERTH_MEMORY", &memory_bytes.to_string());
        cluster.gateways[0].start();
        let admin = cluster.client().await;
        for bucket in ["noisy", "quiet"] {
            admin.create_locker(bucket, LockerOptions::new()).await.unwrap();
        }
        let noisy = key(&cluster, &admin, "noisy", "noisy").await;
        let quiet = key(&cluster, &admin, "quiet", "quiet").await;
        Self { cluster, admin, noisy, quiet, memory_bytes }
    }

    fn gateway(&self) -> &Server {
        &self.cluster.gateways[0]
    }

    fn address(&self) -> SocketAddr {
        self.gateway().address().parse().unwrap()
    }

    fn metric(&self, series: &str) -> f64 {
        self.gateway().metric(series).unwrap_or(0.0)
    }

    /// Sends the noisy tenant's request `count` times, with at most the start of its body, and
    /// reads nothing.
    fn stall(&self, count: usize, head: Head, body_len: usize) -> Vec<TcpStream> {
        let mut request = self.noisy.sign(self.address(), head, body_len).into_bytes();
        request.resize(request.len() + body_len.min(32 << 10), 0);
        let send = |_| {
            let mut socket = TcpStream::connect(self.address()).unwrap();
            // The gateway may have closed it already, to make room.
            _ = socket.write_all(&request);
            socket
        };
        (0..count).map(send).collect()
    }

    async fn until_requests_wait(&self) {
        let is_full = async || {
            self.metric("berth_s3_requests_waiting") + self.metric("berth_s3_shed_total") > 0.0
        };
        until("the noisy tenant's share is full", is_full).await;
    }

    fn assert_the_quiet_tenant_is_served(&self) {
        let mut s3 = Connection::open(self.address(), self.quiet.clone()).unwrap();
        for len in [4096, 9 * MIB] {
            s3.call("PUT", "/quiet/a", &noise(1, len)).unwrap();
            assert_same(s3.call("GET", "/quiet/a", &[]).unwrap(), &noise(1, len), "beside a flood");
        }
        let listing = s3.call("GET", "/quiet", &[]).unwrap();
        assert!(String::from_utf8_lossy(listing).contains("<Key>a</Key>"));
        assert!(self.gateway().process().peak_resident_bytes() < self.memory_bytes as u64);
    }

    async fn until_all_memory_is_back(&self) {
        let used = r#"berth_s3_request_memory_bytes{state="used"}"#;
        until("no request holds memory", async || self.metric(used) == 0.0).await;
    }
}

async fn key(cluster: &Cluster, admin: &Client, name: &str, bucket: &str) -> Key {
    let key = admin.create_key(name, [Grant::locker(bucket, Permissions::all())]).await.unwrap();
    Key { id: key.id().into(), secret: key.secret().into(), ..cluster.s3_key() }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_unread_listings_of_long_names_are_shed_with_slow_down() {
    let neighbours = Neighbours::start(512 * MIB).await;
    let locker = neighbours.admin.locker("noisy");
    let put = async |number| {
        locker.object(format!("{number:04}{}", "é".repeat(510))).put("").await.unwrap();
    };
    stream::iter(0..1000).for_each_concurrent(64, put).await;

    let head = Head { query: "encoding-type=url&list-type=2", ..Head::new("GET", "/noisy") };
    let mut unread = neighbours.stall(1000, head, 0);
    neighbours.until_requests_wait().await;
    neighbours.assert_the_quiet_tenant_is_served();

    let is_shed = |socket: &mut TcpStream| {
        let mut status = [0; 12];
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.read_exact(&mut status).is_ok() && status == *b"HTTP/1.1 503"
    };
    assert!(unread.iter_mut().rev().any(is_shed));
    assert!(neighbours.metric(r#"berth_s3_shed_total{cause="memory"}"#) > 0.0);
    neighbours.assert_the_quiet_tenant_is_served();
    drop(unread);
    neighbours.until_all_memory_is_back().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn paused_appends_puts_and_gets_leave_room_for_another_tenants_large_transfers() {
    let neighbours = Neighbours::start(512 * MIB).await;
    let large = neighbours.admin.locker("noisy").object("large");
    large.put(noise(2, 16 * MIB)).await.unwrap();

    let offset = (16 * MIB).to_string();
    let headers = &[("x-amz-write-offset-bytes", offset.as_str())];
    let append = Head { headers, ..Head::new("PUT", "/noisy/large") };
    let loads = [
        (append, 1024 * MIB),
        (Head::new("PUT", "/noisy/new"), 1024 * MIB),
        (Head::new("GET", "/noisy/large"), 0),
    ];
    for (head, body_len) in loads {
        let paused = neighbours.stall(600, head, body_len);
        neighbours.until_requests_wait().await;
        neighbours.assert_the_quiet_tenant_is_served();
        drop(paused);
        neighbours.until_all_memory_is_back().await;
    }
    assert_eq!(large.stat().await.unwrap().size, 16 * MIB as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn paused_requests_on_every_connection_keep_nobody_out() {
    let neighbours = Neighbours::start(320 * MIB).await;
    let limit = neighbours.metric(r#"berth_s3_connections{state="limit"}"#) as usize;
    let _paused = neighbours.stall(2 * limit, Head::new("PUT", "/noisy/a"), 64 << 10);
    let has_closed = async || neighbours.metric("berth_s3_connections_closed_total") > 0.0;
    until("connections give way", has_closed).await;
    neighbours.assert_the_quiet_tenant_is_served();
}

#[tokio::test(flavor = "multi_thread")]
async fn many_keys_share_few_connections_to_the_cluster() {
    let neighbours = Neighbours::start(512 * MIB).await;
    let Neighbours { cluster, admin, .. } = &neighbours;
    for number in 0..200 {
        let key = key(cluster, admin, &format!("key-{number}"), "noisy").await;
        let mut s3 = Connection::open(neighbours.address(), key).unwrap();
        s3.call("PUT", "/noisy/a", b"bytes").unwrap();
        let refusal = s3.call("GET", "/quiet", &[]).unwrap_err().to_string();
        assert!(refusal.contains("NoSuchBucket"), "{refusal}");
    }
    until("the keys are cached", async || neighbours.metric("berth_s3_keys") == 200.0).await;
    let descriptors = format!("/proc/{}/fd", neighbours.gateway().process().id());
    assert!(std::fs::read_dir(descriptors).unwrap().count() < 100);
}

#[test]
fn too_little_memory_is_refused() {
    let flags = ["s3-gateway", "--metadata", "127.0.0.1:1", "--no-tls", "--memory", "100Mi"];
    let output = berth().args(flags).env("BERTH_ADMIN_SECRET", "ab".repeat(32)).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && message.contains("raise --memory"), "{message}");
}
