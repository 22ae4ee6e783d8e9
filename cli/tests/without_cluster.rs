//! What the binary does before it reaches a cluster: help, completions, and bad settings.

#![cfg(test)]

use std::net::TcpListener;
use std::process::{Command, Output};

use tempfile::TempDir;

const SECRET: &str = "0123456789abcdef-secret";

/// An empty working directory and an empty environment.
struct Shell(TempDir);

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), bytes).unwrap();
    }

    /// `line` is variables, then arguments, between spaces.
    fn command(&self, line: &str) -> Command {
        let (variables, arguments): (Vec<_>, Vec<_>) =
            line.split(' ').partition(|word| word.starts_with("BERTH_"));
        let mut command = Command::new(env!("CARGO_BIN_EXE_berth"));
        command.current_dir(&self.0).env_clear().args(arguments);
        command.envs(variables.iter().filter_map(|variable| variable.split_once('=')));
        command
    }

    fn stdout(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn refuses(&self, line: &str, expected: &str) -> String {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert!(matches!(status.code(), Some(1 | 2)) && stdout.is_empty(), "{line}: {status}");
        assert!(stderr.contains(expected), "{line}: {stderr}");
        stderr
    }
}

#[test]
fn help_has_examples_and_names_variables_without_their_values() {
    let shell = Shell::new();
    assert!(shell.stdout("put --help").contains("berth put -r"));
    let help = shell.stdout("BERTH_ADMIN_KEY_ID=unseen metadata-server --help");
    assert!(help.contains("BERTH_CAPABILITY_TTL") && !help.contains("unseen"), "{help}");
}

#[test]
fn help_lists_commands_under_their_headings() {
    let help = Shell::new().stdout("--help");
    let section =
        |heading: &str| help.split("\n\n").find(|part| part.starts_with(heading)).unwrap();
    assert!(section("Data commands:").contains("\n  put              Store a file"), "{help}");
    assert!(section("Administration commands:").contains("\n  locker "), "{help}");
    assert!(section("Server commands:").contains("\n  osd-node "), "{help}");
    assert!(section("Options:").contains("--json"), "{help}");
    assert!(section("Examples:").contains("berth dev"), "{help}");
    assert!(!help.contains(['\u{1b}', '{']) && !help.contains("own-directories"), "{help}");
}

#[test]
fn completions_know_nested_commands_and_server_flags() {
    for name in ["bash", "zsh", "fish"] {
        let script = Shell::new().stdout(&format!("completions {name}"));
        assert!(script.contains("delete-members") && script.contains("block-sizes"), "{name}");
    }
}

#[test]
fn a_closed_stdout_ends_a_command_quietly() {
    let shell = Shell::new();
    for line in ["completions bash", "--help"] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = shell.command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}

#[test]
fn without_a_cluster_the_way_to_start_one_is_named() {
    Shell::new().refuses("ls docs", "berth dev");
}

#[test]
fn bad_arguments_are_refused_with_their_cause() {
    let shell = Shell::new();
    shell.refuses("truncate docs/a 4X", "is not a size");
    shell.refuses("stat docs", "docs/NAME");
    shell.refuses("get docs/a - --range 9-1", "after its end");
    shell.refuses("put f docs/a --append --offset 1", "cannot be used with");
    shell.refuses("key create k --allow reed", "get-attr");
    shell.refuses("dev --metadata 2", "1, 3 or 5");
    shell.refuses("dev --osds 33", "32");
}

#[test]
fn a_bad_argument_is_not_echoed_raw() {
    let stderr = Shell::new().refuses("stat \u{9b}2J\u{1b}]0;x\u{7}\r/a", "cannot name a locker");
    assert!(!stderr.contains(|c: char| c.is_control() && c != '\n'), "{stderr:?}");
}

#[test]
fn a_flag_overrules_a_variable_which_overrules_the_file() {
    let shell = Shell::new();
    shell.write("c.yaml", "dir: d\nadmin-secret-file: from-file\n");
    let server = "metadata-server --config c.yaml";
    shell.refuses(server, "cannot read from-file");
    shell.refuses(&format!("BERTH_ADMIN_SECRET_FILE= {server}"), "cannot read from-file");
    shell.refuses(&format!("BERTH_ADMIN_SECRET=short {server}"), "has 5 characters");
    let server = format!("BERTH_ADMIN_SECRET_FILE=from-env {server}");
    shell.refuses(&server, "cannot read from-env");
    shell.refuses(&format!("{server} --admin-secret-file from-flag"), "cannot read from-flag");
}

#[test]
fn a_file_saved_on_windows_is_read_and_its_unknown_key_named() {
    let shell = Shell::new();
    let text = "\u{feff}dir: d\r\ncache-sise: 1Gi\r\n";
    shell.write("c.yaml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    shell.refuses("BERTH_CONFIG=c.yaml metadata-server", "in c.yaml: unknown setting `cache-sise`");
}

#[test]
fn a_server_needs_its_settings_its_secret_and_tls() {
    let shell = Shell::new();
    shell.refuses("osd-node --disk d", "--metadata is missing");
    let server = "osd-node --disk d --metadata 127.0.0.1:0 --listen 127.0.0.1:0";
    shell.refuses(server, "BERTH_CLUSTER_SECRET");
    shell.refuses(&format!("{server} --cluster-secret {SECRET}"), "unexpected argument");
    let server = format!("BERTH_CLUSTER_SECRET={SECRET} {server}");
    assert!(!shell.refuses(&server, "--no-tls").contains(SECRET));
    shell.refuses(&format!("BERTH_NO_TLS=true {server} --no-tls=false"), "--tls-cert");
}

#[test]
fn a_json_log_ends_with_the_error_in_json() {
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = busy.local_addr().unwrap().to_string();
    let line = format!(
        "BERTH_CLUSTER_SECRET={SECRET} osd-node --disk d --metadata {address} --no-tls \
         --listen {address} --log-format json"
    );
    let log = Shell::new().refuses(&line, &address);
    let log: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(log.last().unwrap()["level"], "ERROR");
}

#[test]
fn dev_names_a_busy_port() {
    let busy = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = busy.local_addr().unwrap().port();
    Shell::new().refuses(&format!("dev --port {}", port - 10), &format!("port {port}"));
}
