//! Secrets and certificates: who is let in, and how certificates are changed.

use std::fs;

use berth_client::{AccessKey, Client, ErrorKind};
use berth_e2e::Setup;
use berth_transport::SERVER_NAME;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::fixture::{disks, refusal, start};
use crate::wire::admin_key;

const WRONG_SECRET: &str = "not the secret of this cluster";

/// A new CA, and a server's certificate and key from it.
fn new_certificates() -> [String; 3] {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "another CA");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let server = CertificateParams::new([SERVER_NAME.into()]);
    let key = KeyPair::generate().unwrap();
    let certificate = server.unwrap().signed_by(&key, &authority).unwrap();
    [authority.pem(), certificate.pem(), key.serialize_pem()]
}

#[tokio::test]
async fn a_client_with_a_wrong_secret_key_or_ca_is_refused() {
    let cluster = Setup::new().osds(1).start();
    let admin = admin_key(&cluster);
    let [other_ca, ..] = new_certificates();
    for config in [
        cluster.config().access_key(AccessKey::new(admin.id(), WRONG_SECRET)),
        cluster.config().access_key(AccessKey::new("BKUNKNOWN", admin.secret())),
        cluster.config().ca_pem(other_ca),
    ] {
        assert_eq!(refusal(Client::connect(config).await), ErrorKind::Unauthenticated);
    }
    let plain = Client::connect(cluster.config().without_tls()).await;
    assert!(plain.is_err_and(|error| error.to_string().contains("TLS")));
}

#[tokio::test]
async fn a_node_with_a_wrong_cluster_secret_does_not_join() {
    let (mut cluster, client, _) = start(Setup::new().osds(1)).await;
    fs::write(cluster.dir().join("cluster-secret"), WRONG_SECRET).unwrap();
    let node = cluster.add_osd(&[]);
    node.spawn();
    assert_eq!(node.wait().unwrap().code(), Some(1));
    assert!(node.log().contains("another cluster secret"), "{}", node.log());
    assert_eq!(disks(&client).await.len(), 1);
}

#[tokio::test]
async fn servers_take_up_new_certificates_without_a_restart() {
    let (cluster, old_client, old_locker) = start(Setup::new()).await;
    let ca = cluster.variable("BERTH_CA").unwrap();
    let old_config = cluster.config().ca_pem(fs::read_to_string(&ca).unwrap());
    let [new_ca, certificate, key] = new_certificates();

    // A certificate whose key has yet to follow leaves the old pair in use.
    fs::write(cluster.dir().join("tls/server.pem"), certificate).unwrap();
    Client::connect(old_config.clone()).await.unwrap();
    fs::write(cluster.dir().join("tls/server-key.pem"), key).unwrap();
    fs::write(ca, &new_ca).unwrap();

    assert_eq!(refusal(Client::connect(old_config).await), ErrorKind::Unauthenticated);
    let client = Client::connect(cluster.config().ca_pem(new_ca)).await.unwrap();
    // The first write makes the nodes connect to each other, under the new CA.
    client.locker("data").object("a").put("new").await.unwrap();
    crate::fixture::until_safety(&old_client, berth_client::Safety::Safe).await;
    assert_eq!(old_locker.object("a").get().await.unwrap(), "new");
}
