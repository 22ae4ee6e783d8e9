//! Real servers, each in a network namespace, under `kill -9`, SIGSTOP and nftables partitions.
//!
//!     berth-chaos SECONDS [SEED]          as root, with ip, nft and unshare
//!
//! It runs in namespaces of its own, so the machine's network is neither reached nor changed.

use std::error::Error;
use std::fs::File;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use berth_client::{AccessKey, Client, Config};
use berth_e2e::{Process, Signal};
use berth_simulation::checks::{
    check_healed, check_nothing_leaks, check_pieces_follow_locker, create_locker,
};
use berth_simulation::{Coding, Form, Inspector, LOCKER, Role, Workload, scheme};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const MEMBERS: usize = 3;
const SERVERS: usize = 7;
const ISOLATED: &str = "CHAOS_ISOLATED";
const SECRET: &str = "not much of a secret";
const PEERS: &str = "10.77.0.10:7410,10.77.0.11:7410,10.77.0.12:7410";

/// The hosts are numbered from 0: the members, then the osd-nodes, and last the clients' host.
fn address(host: usize) -> String {
    format!("10.77.0.{}", 10 + host)
}

fn shell(script: &str) -> Outcome {
    let succeeded = Command::new("sh").args(["-ec", script]).status()?.success();
    succeeded.then_some(()).ok_or_else(|| format!("failed: {script}").into())
}

fn make_network() -> Outcome {
    shell(&format!(
        "mount -t tmpfs tmpfs /run; ip link set lo up; ip link add lan up type bridge; ip address add {}/24 dev lan",
        address(SERVERS)
    ))?;
    for host in 0..SERVERS {
        shell(&format!(
            "ip netns add h{host}; ip link add h{host} up master lan type veth peer name eth0 netns h{host}
            ip -n h{host} address add {}/24 dev eth0; ip -n h{host} link set eth0 up; ip -n h{host} link set lo up
            ip netns exec h{host} nft 'add table inet faults; add chain inet faults in {{ type filter hook input priority 0; }}'",
            address(host)
        ))?;
    }
    Ok(())
}

fn start(root: &Path, host: usize) -> Outcome<Process> {
    let log = File::options().create(true).append(true).open(root.join(format!("{host}.log")))?;
    let mut command = Command::new("ip");
    command.args(["netns", "exec", &format!("h{host}")]).arg(berth_e2e::berth().get_program());
    let flags = if host < MEMBERS {
        format!(
            "metadata-server --dir {host} --advertise {}:7410 --peers {PEERS} --capability-ttl 3s --repair-after 3s --scrub-every 45s --snapshot-after 2000",
            address(host)
        )
    } else {
        format!(
            "osd-node --disk {host}.disk --disk-size 1Gi --disk-speed 100MB/s --node o{host} --advertise {}:7430 --metadata {PEERS}",
            address(host)
        )
    };
    command
        .args(flags.split(' '))
        .arg("--no-tls")
        .envs([("BERTH_CLUSTER_SECRET", SECRET), ("BERTH_ADMIN_SECRET", SECRET)]);
    Ok(Process::spawn(command.current_dir(root).stdout(log.try_clone()?).stderr(log)))
}

/// Makes rounds of one to three faults at once, with calm between them. Gives the count of faults.
fn make_faults(
    root: &Path,
    servers: &mut [Process],
    time: Duration,
    rng: &mut SmallRng,
) -> Outcome<usize> {
    let began = Instant::now();
    let mut faults = 0;
    while began.elapsed() < time {
        let mut killed = Vec::new();
        let mut cut_off = Vec::new();
        for _ in 0..rng.random_range(1..=3) {
            let host = rng.random_range(0..SERVERS);
            match rng.random_range(0..16) {
                0 => killed.extend(0..SERVERS),
                1..6 => killed.push(host),
                6..10 => servers[host].signal(Signal::STOP),
                _ => {
                    let both_ways = rng.random();
                    for other in
                        (0..=SERVERS).filter(|other| *other != host && rng.random_ratio(2, 3))
                    {
                        cut_off.push((host, other));
                        cut_off.extend((both_ways && other < SERVERS).then_some((other, host)));
                    }
                }
            }
            faults += 1;
        }
        killed.iter().for_each(|host| servers[*host].signal(Signal::KILL));
        for (host, from) in &cut_off {
            shell(&format!(
                "ip netns exec h{host} nft add rule inet faults in ip saddr {} drop",
                address(*from)
            ))?;
        }
        std::thread::sleep(Duration::from_millis(rng.random_range(200..9000)));
        for (host, server) in servers.iter_mut().enumerate() {
            if cut_off.iter().any(|(cut, _)| *cut == host) {
                shell(&format!("ip netns exec h{host} nft flush chain inet faults in"))?;
            }
            if killed.contains(&host) {
                server.kill();
                *server = start(root, host)?;
            } else if server.has_ended() {
                return Err(format!("server {host} has ended by itself").into());
            }
            server.signal(Signal::CONT);
        }
        std::thread::sleep(Duration::from_millis(rng.random_range(500..6000)));
    }
    Ok(faults)
}

fn run(root: &Path, time: Duration, seed: u64) -> Outcome<String> {
    make_network()?;
    let mut servers = (0..SERVERS).map(|host| start(root, host)).collect::<Outcome<Vec<_>>>()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let coding = if seed % 4 < 2 { Coding::On } else { Coding::Off };
    let workload = Workload::new(coding);
    let mut rng = SmallRng::seed_from_u64(seed);
    let config = Config::new(PEERS, AccessKey::new("admin", SECRET)).without_tls();
    let admin = runtime.block_on(create_locker(
        config.clone(),
        SERVERS - MEMBERS,
        seed % 2 == 1,
        coding,
    ))?;
    if coding == Coding::On {
        runtime.block_on(Form::Shards(scheme(2, 2)).set(&admin))?;
    }
    for role in [&[Role::Writer; 4][..], &[Role::Reader; 2]].concat() {
        let client =
            runtime.block_on(Client::connect(config.clone().timeout(Duration::from_secs(6))))?;
        runtime.spawn(workload.clone().work(client.locker(LOCKER), role, rng.random()));
    }
    let faults = make_faults(root, &mut servers, time, &mut rng)?;
    let inspector = Inspector::new(PEERS.split(',').map(Into::into).collect(), SECRET)?;
    runtime.block_on(workload.stop());
    runtime.block_on(check_pieces_follow_locker(&admin, &inspector))?;
    let coded = inspector.counts().coded;
    // The last checks count three copies of each piece, so the shards are turned into those.
    runtime.block_on(Form::Replicas(3).set(&admin))?;
    runtime.block_on(check_pieces_follow_locker(&admin, &inspector))?;
    runtime.block_on(check_healed(&admin, &workload, SERVERS - MEMBERS))?;
    runtime.block_on(check_nothing_leaks(&admin, SERVERS - MEMBERS))?;
    Ok(format!("{faults} faults, {coded} coded pieces, {}", workload.summary()))
}

fn main() -> Outcome<ExitCode> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let seconds = arguments.first().ok_or("usage: berth-chaos SECONDS [SEED]")?.parse()?;
    let seed = arguments.get(1).map_or(Ok(1), |seed| seed.parse())?;
    if std::env::var_os(ISOLATED).is_none() {
        let mut again = Command::new("unshare");
        again
            .args(["--net", "--mount", "--pid", "--fork", "--kill-child"])
            .arg(std::env::current_exe()?)
            .args(arguments);
        return Ok(if again.env(ISOLATED, "1").status()?.success() {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        });
    }
    let root = tempfile::TempDir::with_prefix("berth-chaos-")?;
    match run(root.path(), Duration::from_secs(seconds), seed) {
        Ok(summary) => println!("passed: {summary}"),
        Err(violation) => {
            return Err(format!("{violation}; the logs are in {}", root.keep().display()).into());
        }
    }
    Ok(ExitCode::SUCCESS)
}
