//! A server checks its own certificates, and `berth secrets` makes good ones.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Output;

use berth_client::Client;
use berth_e2e::{Setup, berth, until};
use berth_transport::SERVER_NAME;
use rcgen::{
    BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, KeyPair, date_time_ymd,
};

/// A certificate that signs itself, and its key. It is good unless `change` spoils it.
fn self_signed(change: impl FnOnce(&mut CertificateParams)) -> (String, String) {
    let mut params = CertificateParams::new([SERVER_NAME.into()]).unwrap();
    change(&mut params);
    let key = KeyPair::generate().unwrap();
    (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

fn as_openssl_makes_it(params: &mut CertificateParams) {
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
}

fn write_tls(dir: &Path, certificate: &str, key: &str, ca: &str) {
    for (name, text) in [("server.pem", certificate), ("server-key.pem", key), ("ca.pem", ca)] {
        fs::write(dir.join(name), text).unwrap();
    }
}

fn run_in(dir: &Path, line: &str) -> Output {
    berth().args(line.split_whitespace()).current_dir(dir).output().unwrap()
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn a_server_with_bad_files_ends_at_once_and_says_what_they_lack() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    fs::write(dir.join("secret"), "sixteen characters or more").unwrap();
    let own_ca = |(certificate, key): (String, String)| [certificate.clone(), key, certificate];
    let spoiled = |change: fn(&mut CertificateParams)| own_ca(self_signed(change));
    let (good, good_key) = self_signed(|_| {});
    let (other, other_key) = self_signed(|_| {});
    let cases = [
        (spoiled(as_openssl_makes_it), "CA:FALSE"),
        (spoiled(|params| params.subject_alt_names.clear()), "DNS:berth.internal"),
        (spoiled(|params| params.not_after = date_time_ymd(2001, 2, 3)), "ended at 2001-02-03"),
        (spoiled(|params| params.not_before = date_time_ymd(2999, 1, 2)), "starts at 2999-01-02"),
        (
            spoiled(|params| params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth)),
            "serverAuth",
        ),
        ([good.clone(), good_key.clone(), other], "not signed by the trusted CA"),
        ([good.clone(), other_key, good.clone()], "the key is not that of the certificate"),
        ([good, good_key.clone(), good_key], "the CA holds no PEM certificate"),
    ];
    let shared = "--listen 127.0.0.1:0 --http-listen 127.0.0.1:0 --cluster-secret-file secret \
                  --tls-cert server.pem --tls-key server-key.pem --tls-ca ca.pem";
    for ([certificate, key, ca], cause) in cases {
        write_tls(dir, &certificate, &key, &ca);
        for server in [
            "metadata-server --dir data --admin-secret-file secret",
            "osd-node --disk data --disk-size 64Mi --metadata 127.0.0.1:1",
        ] {
            let output = run_in(dir, &format!("{server} {shared}"));
            let said = stderr(&output);
            assert_eq!(output.status.code(), Some(1), "{said}");
            for wanted in [cause, "--tls-cert server.pem", "berth secrets create"] {
                assert!(said.contains(wanted), "{wanted:?} is not in {said}");
            }
            assert!(!said.contains("BERTH_") && !said.contains("Other"), "{said}");
            assert!(!dir.join("data").exists());
        }
    }
}

#[tokio::test]
async fn a_certificate_may_be_its_own_ca_and_one_that_goes_bad_is_explained_at_both_ends() {
    let mut cluster = Setup::new().osds(1).start();
    let tls = cluster.dir().join("tls");
    let (certificate, key) = self_signed(|_| {});
    write_tls(&tls, &certificate, &key, &certificate);
    cluster.metadata[0].start();
    Client::connect(cluster.config()).await.unwrap();

    let (certificate, key) = self_signed(as_openssl_makes_it);
    write_tls(&tls, &certificate, &key, &certificate);
    let refusal = Client::connect(cluster.config()).await.err().unwrap();
    assert!(refusal.to_string().contains("CA:FALSE"), "{refusal}");
    until("the server logs it", async || cluster.metadata[0].log().contains("CA:FALSE")).await;
}

#[tokio::test]
async fn made_secrets_are_private_are_never_replaced_and_renew_under_the_same_ca() {
    let mut cluster = Setup::new().osds(1).start();
    let dir = cluster.dir().to_owned();
    let made = dir.join("made");
    let read = |name: &str| fs::read_to_string(made.join(name)).unwrap();
    let create = "secrets create made --metadata 127.0.0.1:1";
    assert!(run_in(&dir, create).status.success());
    for entry in fs::read_dir(&made).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    let lasting = || ["ca.pem", "ca-key.pem", "cluster-secret", "admin-secret", "env"].map(read);
    let before = lasting();
    let first = read("server.pem");
    assert!(stderr(&run_in(&dir, create)).contains("made exists"));
    assert!(run_in(&dir, "secrets renew made --days 3").status.success());
    assert_eq!(lasting(), before);
    assert_ne!(read("server.pem"), first);

    write_tls(&dir.join("tls"), &read("server.pem"), &read("server-key.pem"), &read("ca.pem"));
    cluster.metadata[0].start();
    Client::connect(cluster.config().ca_pem(read("ca.pem"))).await.unwrap();

    let renewed = read("server.pem");
    fs::write(made.join("ca-key.pem"), self_signed(|_| {}).1).unwrap();
    assert!(stderr(&run_in(&dir, "secrets renew made")).contains("is not the key of ca.pem"));
    assert_eq!(read("server.pem"), renewed);
}
