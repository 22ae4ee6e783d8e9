//! A network namespace of this program's own, whose loopback can be held to 1 Gbit/s.

use std::process::Command;

use crate::load::succeed;

/// Runs this program again with these arguments, in a new namespace.
pub fn enter(arguments: &[&str]) {
    let this = std::env::current_exe().expect("this program has a path");
    let status = Command::new("unshare").arg("--net").arg(this).args(arguments).status();
    assert!(status.is_ok_and(|status| status.success()), "this needs root, unshare, ip and tc");
}

fn words(line: &str) -> String {
    let (program, rest) = line.split_once(' ').expect("it has arguments");
    succeed(Command::new(program).args(rest.split(' ')))
}

/// The loopback of a namespace that [`enter`] made.
pub struct Link(());

impl Link {
    pub fn up() -> Self {
        // Only a namespace that is new has nothing but a loopback that is down.
        let links = words("ip -brief link");
        assert!(
            links.lines().all(|link| link.contains("DOWN")),
            "this is not a new network namespace"
        );
        words("ip link set lo up");
        Self(())
    }

    pub fn slow(&self) {
        words("tc qdisc add dev lo root tbf rate 1gbit burst 512kb latency 50ms");
    }

    pub fn fast(&self) {
        words("tc qdisc del dev lo root");
    }
}
