//! What can be checked of the chart with no cluster.

use std::process::Command;

use crate::kubectl::{project_file, run};

/// With no cluster to ask, an older Helm assumes a Kubernetes that the chart does not admit.
const KUBERNETES: &str = "--kube-version=1.30.0";

fn template(flags: &[&str]) -> Result<String, String> {
    let chart = project_file("charts/berth");
    run(Command::new("helm").args(["template", "berth", &chart, KUBERNETES]).args(flags), b"")
}

#[test]
#[ignore = "needs helm: run e2e/kube/test"]
fn rendering_makes_no_secret_and_is_the_same_each_time() {
    let all = [
        "--set=monitoring.podMonitor.enabled=true,monitoring.prometheusRule.enabled=true,networkPolicy.enabled=true,tls.certManager.issuerRef.name=ca",
        "--set=s3.ingress.enabled=true,s3.ingress.host=s3.test,s3.ingress.tlsSecret=outer,s3.domains={s3.test},s3.tlsSecret=inner",
    ];
    let rendered = template(&all).unwrap();
    assert_eq!(rendered, template(&all).unwrap());
    for (kind, wanted) in [
        ("PodMonitor", true),
        ("PrometheusRule", true),
        ("NetworkPolicy", true),
        ("Certificate", true),
        ("Ingress", true),
        ("Secret", false),
    ] {
        assert_eq!(rendered.contains(&format!("\nkind: {kind}\n")), wanted, "{kind}");
    }
    assert!(!rendered.contains("--ca-secret"));
    assert!(rendered.contains(r#"host: "*.s3.test""#) && rendered.contains("--s3-url=https://"));
    assert!(!template(&["--set=s3.enabled=false"]).unwrap().contains("berth-s3"));
    assert!(!template(&["--set=tls.enabled=false"]).unwrap().contains("berth-tls"));
    run(
        Command::new("helm").args(["lint", "--strict", KUBERNETES, &project_file("charts/berth")]),
        b"",
    )
    .unwrap();
}

#[test]
#[ignore = "needs helm: run e2e/kube/test"]
fn the_values_of_access_reach_the_servers() {
    let rendered = template(&[
        "--set=audit.log=none,audit.history=0,s3.serviceAccountTokens.enabled=false",
        "--set=s3.oidcIssuers.a.url=https://a.test,s3.oidcIssuers.a.caConfigMap=ca",
        "--set=s3.oidcIssuers.b.url=https://b.test,s3.oidcIssuers.b.audience=sts",
        "--set=s3.oidcIssuers.b.keysUrl=https://keys.test/b",
    ]);
    let rendered = rendered.unwrap();
    assert!(rendered.contains("--refuse-service-accounts"));
    let issuers = "a=https://a.test,ca=/etc/berth/issuers/a.crt;\
                   b=https://b.test,audience=sts,keys=https://keys.test/b";
    for (name, value) in [("AUDIT_LOG", "none"), ("AUDIT_HISTORY", "0"), ("OIDC_ISSUER", issuers)] {
        assert!(rendered.contains(&format!(r#"BERTH_{name}, value: "{value}""#)), "{name}");
    }
    assert!(!rendered.contains("serviceAccountName: berth-s3"));
}

#[test]
#[ignore = "needs helm: run e2e/kube/test"]
fn a_default_scheme_is_rendered_only_when_it_is_set() {
    for scheme in ["4+2", "15+1", "none"] {
        let rendered = template(&[&format!("--set=defaultErasure={scheme}")]).unwrap();
        assert!(rendered.contains(&format!(r#"BERTH_DEFAULT_ERASURE, value: "{scheme}""#)));
    }
    assert!(!template(&[]).unwrap().contains("BERTH_DEFAULT_ERASURE"));
}

#[test]
#[ignore = "needs helm: run e2e/kube/test"]
fn the_packaged_chart_renders_as_its_folder_does() {
    let dir = tempfile::tempdir().unwrap();
    run(
        Command::new("helm").args(["package", &project_file("charts/berth")]).current_dir(&dir),
        b"",
    )
    .unwrap();
    let package = dir.path().read_dir().unwrap().next().unwrap().unwrap().path();
    let rendered = run(
        Command::new("helm").args(["template", "berth", "--include-crds", KUBERNETES]).arg(package),
        b"",
    );
    assert_eq!(rendered.unwrap(), template(&["--include-crds"]).unwrap());
}

#[test]
fn each_value_is_used_by_a_template() {
    let read = |path: std::path::PathBuf| std::fs::read_to_string(path).unwrap_or_default();
    let files = std::fs::read_dir(project_file("charts/berth/templates")).unwrap();
    let templates: String = files.map(|file| read(file.unwrap().path())).collect();
    let values = read(project_file("charts/berth/values.yaml").into());
    // Deeper values, and the probe's, are passed on whole.
    let (own, _) = values.split_once("livenessProbe:").unwrap();
    let keys =
        own.lines().filter_map(|line| line.strip_prefix("  ").unwrap_or(line).split_once(':'));
    let keys = keys.map(|(key, _)| key).filter(|key| key.chars().all(char::is_alphanumeric));
    let (used, unused): (Vec<_>, Vec<_>) = keys
        .partition(|key| ['.', '"'].iter().any(|mark| templates.contains(&format!("{mark}{key}"))));
    assert!(used.len() > 50 && unused.is_empty(), "no template uses {unused:?}");
}

#[test]
#[ignore = "needs helm: run e2e/kube/test"]
fn mistyped_values_are_refused() {
    for (flag, words) in [
        ("--set=metadata.replicas=2", "replicas"),
        ("--set=metdata.replicas=1", "metdata"),
        (r#"--set-json=osd.groups=[{"name":"a","disks":[{"directory":"/mnt/a"}]}]"#, "size"),
        ("--set=metadata.storage.hostPath.nodes={one}", "one node for each"),
        ("--set=defaultErasure=4", "defaultErasure"),
        ("--set=defaultErasure=4+0", "defaultErasure"),
        ("--set=defaultErasure=15+2", "at most 16"),
        ("--set=audit.log=file", "log"),
        ("--set=audit.history=32", "history"),
        ("--set=s3.trustedProxies={ingress}", "trustedProxies"),
        ("--set=s3.trustedProxies={10.0.0.0/33}", "trustedProxies"),
        ("--set=s3.serviceAccountTokens.audience=a;b", "audience"),
        ("--set=s3.oidcIssuers.ci.url=http://ci.test", "url"),
        ("--set=s3.oidcIssuers.ci.audience=a", "url"),
        ("--set=s3.oidcIssuers.kubernetes.url=https://ci.test", "choose another"),
    ] {
        let error = template(&[flag]).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
#[ignore = "needs promtool: run e2e/kube/test"]
fn each_alert_fires_on_its_fault_and_not_before() {
    let [rules, tests] =
        ["rules", "tests"].map(|name| project_file(&format!("charts/berth/alerts/{name}.yaml")));
    run(Command::new("promtool").args(["test", "rules", &tests]), b"").unwrap();
    let [rules, tests] = [rules, tests].map(|path| std::fs::read_to_string(path).unwrap());
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(alert), "{alert} has no test");
    }
}
