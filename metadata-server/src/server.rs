//! Starts a member, puts its parts together, and stops it.

use std::pin::pin;
use std::sync::Arc;

use berth_transport::Server;
use berth_types::{ErrorKind, Result};
use berth_world::Listener;
use prometheus::Registry;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::accounting::Accounts;
use crate::admin::{Backups, Upgrade};
use crate::api::{
    AdminKey, AdminRequests, Admission, Api, Authenticator, Changes, KnownPayers, Nodes, Queries,
    Reads, Witness,
};
use crate::audit::AuditLog;
use crate::background::key_uses::KeyUses;
use crate::background::lifecycle::{Counters, Lifecycle};
use crate::background::merge::Merger;
use crate::background::repair::{Copier, FleetWatch, Repair};
use crate::background::scrub::Scrubber;
use crate::background::{clock, garbage, silent_disks};
use crate::disks::{Capabilities, Liveness, OsdNodes, Placer};
use crate::encryption::{self, Encryption};
use crate::functions::{Attacher, Inspector, Trust};
use crate::monitoring::{Checkups, Metrics, Overview, QuorumCheck, Sampler, readiness};
use crate::replicated::{ReplicatedState, stopped};
use crate::rule_book::RuleBook;
use crate::volume_guard::VolumeGuard;
use crate::{Config, LIFECYCLE_DAY_DEFAULT};

/// Serves on `listener` until `stop`, or until this member's storage fails. A leader hands over
/// before it stops. `ready` is true while it knows a leader, and `failed` once its storage has
/// failed.
pub async fn run(
    config: Config,
    listener: impl Listener,
    registry: Registry,
    ready: watch::Sender<bool>,
    failed: watch::Sender<bool>,
    stop: impl Future<Output = ()> + Send,
) -> Result<()> {
    config.check()?;
    encryption::check_file(&config)?;
    let admin_key = AdminKey::new(&config.admin)?;
    let unregistered = |error: prometheus::Error| ErrorKind::Other.because(error.to_string());
    let metrics = Metrics::new(&registry).map_err(unregistered)?;
    let lifecycle_counters = Counters::new(&registry).map_err(unregistered)?;
    let mut stop = pin!(stop);
    // Recovery can take minutes. It is safe to kill at any point, and so to abandon.
    let replicated = tokio::select! {
        biased;
        () = &mut stop => return Ok(()),
        started = ReplicatedState::start(&config) => Arc::new(started?),
    };
    tracing::info!(address = config.address, "metadata server started");
    if config.lifecycle_day < LIFECYCLE_DAY_DEFAULT {
        let day = config.lifecycle_day;
        tracing::warn!(?day, "lifecycle rules delete early here: a short day is only for tests");
    }

    let audit_log = match AuditLog::new(&config.audit, replicated.clone(), &registry) {
        Ok(audit_log) => Arc::new(audit_log),
        Err(error) => {
            replicated.consensus().shutdown().await;
            return Err(error);
        }
    };
    let parts = SharedParts::new(&config, replicated.clone(), metrics, audit_log.clone());
    let mut background = parts.spawn_background(&config, ready, lifecycle_counters);
    let api = Arc::new(parts.into_api(&config, admin_key));

    let consensus = replicated.consensus();
    let stop = async {
        stop.await;
        audit_log.finish().await;
        consensus.leave().await;
    };
    let outcome = tokio::select! {
        () = Server::run(listener, config.security, api, stop) => Ok(()),
        error = consensus.failed() => Err(stopped(error)),
    };
    failed.send_replace(outcome.is_err());
    if outcome.is_ok() {
        // These are the requests that were in hand at the stop.
        audit_log.finish().await;
    }
    background.shutdown().await;
    consensus.shutdown().await;
    outcome
}

/// What both the background tasks and the API are made from.
struct SharedParts {
    replicated: Arc<ReplicatedState>,
    liveness: Arc<Liveness>,
    osd_nodes: OsdNodes,
    capabilities: Capabilities,
    placer: Arc<Placer>,
    trust: Trust,
    accounts: Arc<Accounts>,
    repair: Arc<Repair>,
    rule_book: Arc<RuleBook>,
    volume_guard: Arc<VolumeGuard>,
    overview: Overview,
    quorum: Arc<QuorumCheck>,
    key_uses: Arc<KeyUses>,
    metrics: Arc<Metrics>,
    audit_log: Arc<AuditLog>,
}

impl SharedParts {
    fn new(
        config: &Config,
        replicated: Arc<ReplicatedState>,
        metrics: Metrics,
        audit_log: Arc<AuditLog>,
    ) -> Self {
        let liveness = Arc::new(Liveness::default());
        let osd_nodes = OsdNodes::new(config.security.pool());
        let capabilities = Capabilities::new(replicated.clone(), liveness.clone());
        let placer = Placer::new(replicated.clone(), liveness.clone(), config.address.clone());
        let fleet_watch = FleetWatch {
            replicated: replicated.clone(),
            liveness: liveness.clone(),
            repair_after: config.repair_after,
        };
        let copier = Copier {
            replicated: replicated.clone(),
            liveness: liveness.clone(),
            capabilities: capabilities.clone(),
            osd_nodes: osd_nodes.clone(),
        };
        let accounts = Arc::new(Accounts::new());
        let footprints = accounts.footprints.clone();
        let repair = Arc::new(Repair::new(replicated.clone(), fleet_watch, copier, footprints));
        let overview = Overview {
            replicated: replicated.clone(),
            liveness: liveness.clone(),
            repair: repair.clone(),
            default_replicas: config.default_replicas,
            default_erasure: config.default_erasure,
            reservable_iops: config.reservable_iops,
        };
        let volume_guard = VolumeGuard::new(replicated.clone(), config.address.clone());
        Self {
            rule_book: Arc::new(RuleBook::new(replicated.clone(), config.lifecycle_day)),
            replicated,
            volume_guard: Arc::new(volume_guard),
            liveness,
            osd_nodes,
            capabilities,
            placer: Arc::new(placer),
            trust: Trust { allow_unsigned: config.allow_unsigned_functions },
            accounts,
            repair,
            overview,
            quorum: Arc::default(),
            key_uses: Arc::default(),
            metrics: Arc::new(metrics),
            audit_log,
        }
    }

    fn spawn_background(
        &self,
        config: &Config,
        ready: watch::Sender<bool>,
        lifecycle_counters: Counters,
    ) -> JoinSet<()> {
        let sampler = Sampler {
            replicated: self.replicated.clone(),
            overview: self.overview.clone(),
            accounts: self.accounts.clone(),
            metrics: self.metrics.clone(),
            quorum: self.quorum.clone(),
        };
        let merger = Merger {
            replicated: self.replicated.clone(),
            placer: self.placer.clone(),
            capabilities: self.capabilities.clone(),
            osd_nodes: self.osd_nodes.clone(),
            trust: self.trust,
        };
        let scrubber = Scrubber {
            replicated: self.replicated.clone(),
            liveness: self.liveness.clone(),
            osd_nodes: self.osd_nodes.clone(),
            repair: self.repair.clone(),
            every: config.scrub_every,
        };
        let lifecycle = Lifecycle {
            replicated: self.replicated.clone(),
            rule_book: self.rule_book.clone(),
            counters: lifecycle_counters,
        };
        let mut tasks = JoinSet::new();
        tasks.spawn(clock::run(self.replicated.clone()));
        tasks.spawn(self.key_uses.clone().run(self.replicated.clone()));
        tasks.spawn(garbage::run(self.replicated.clone()));
        tasks.spawn(silent_disks::run(self.replicated.clone(), self.liveness.clone()));
        tasks.spawn(readiness::run(self.replicated.clone(), ready));
        tasks.spawn(self.quorum.clone().run(self.replicated.clone()));
        tasks.spawn(sampler.run());
        tasks.spawn(self.audit_log.clone().run());
        tasks.spawn(merger.run());
        tasks.spawn(lifecycle.run());
        tasks.spawn(self.repair.clone().run());
        tasks.spawn(self.repair.clone().follow_notes());
        tasks.spawn(self.repair.clone().retry_noted());
        tasks.spawn(scrubber.run());
        tasks.spawn(self.volume_guard.clone().run());
        tasks
    }

    fn into_api(self, config: &Config, admin_key: AdminKey) -> Api {
        let Self { replicated, liveness, capabilities, trust, accounts, .. } = self;
        let upgrade = Upgrade::new(replicated.clone(), liveness.clone(), config.address.clone());
        let upgrade = Arc::new(upgrade);
        let checkups = Arc::new(Checkups::new(config, replicated.clone()));
        let encryption = Arc::new(Encryption::new(config, replicated.clone()));
        let authenticator = Arc::new(Authenticator::new(replicated.clone(), admin_key));
        let payers = Arc::new(KnownPayers::new(replicated.clone(), self.key_uses));
        let witness = Witness {
            replicated: replicated.clone(),
            log: self.audit_log.clone(),
            accounts: accounts.clone(),
        };
        let reads = Reads {
            encryption: encryption.clone(),
            replicated: replicated.clone(),
            liveness: liveness.clone(),
            capabilities: capabilities.clone(),
            trust,
            accounts: accounts.clone(),
            rule_book: self.rule_book.clone(),
        };
        let inspector = Inspector::new(
            replicated.clone(),
            capabilities.clone(),
            self.osd_nodes,
            trust,
            config.address.clone(),
        );
        let changes = Changes {
            encryption: encryption.clone(),
            payers: payers.clone(),
            witness: witness.clone(),
            replicated: replicated.clone(),
            placer: self.placer,
            inspector,
            attacher: Attacher::new(replicated.clone(), config.address.clone()),
            volume_guard: self.volume_guard,
            rule_book: self.rule_book.clone(),
            accounts: accounts.clone(),
            default_replicas: config.default_replicas,
            default_erasure: config.default_erasure,
            reservable_iops: config.reservable_iops,
            abandon_uploads_after: config.abandon_uploads_after,
        };
        let queries = Queries {
            replicated: replicated.clone(),
            liveness: liveness.clone(),
            capabilities: capabilities.clone(),
            trust,
            accounts: accounts.clone(),
            overview: self.overview,
            rule_book: self.rule_book,
            reads: reads.clone(),
            authenticator: authenticator.clone(),
            audit_log: self.audit_log,
        };
        let nodes = Nodes {
            replicated: replicated.clone(),
            liveness,
            capabilities,
            trust,
            accounts: accounts.clone(),
            upgrade: upgrade.clone(),
            checkups: checkups.clone(),
            reads,
        };
        let backups = Arc::new(Backups::new(replicated.clone()));
        Api {
            admission: Admission::new(
                authenticator,
                payers,
                witness.clone(),
                self.quorum.clone(),
                config.address.clone(),
            ),
            admin: AdminRequests {
                replicated: replicated.clone(),
                backups,
                upgrade,
                checkups: checkups.clone(),
                encryption: encryption.clone(),
                witness: witness.clone(),
            },
            accounts,
            encryption,
            witness,
            is_secure: config.security.tls.is_some(),
            quorum: self.quorum,
            checkups,
            queries,
            changes,
            nodes,
            replicated,
            metrics: self.metrics,
        }
    }
}
