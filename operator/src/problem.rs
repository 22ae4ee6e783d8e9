//! Why a resource is not as it asks to be.

use berth_client::ErrorKind;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

const FINISH_UPGRADE: &str = "berth upgrade finish";

/// The reason of a false condition, and of its Event. Users' scripts rely on these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// A field is out of range or malformed.
    InvalidSpec,
    /// The locker or function of that name is someone else's.
    NameTaken,
    /// A Secret of that name is someone else's.
    SecretTaken,
    /// A Secret, ConfigMap, resource or object that the spec names is missing.
    SourceMissing,
    /// The disks or the metadata servers have no room for the reservation.
    NoFreeSlots,
    /// The nodes and their disks cannot carry the scheme of erasure coding.
    TooFewDisks,
    /// The reservation was granted, and a lost disk has cut it short.
    Degraded,
    /// The cluster refused the code, or a function's arguments.
    FunctionRefused,
    /// A Locker still attaches the function, or a LockerSnapshot still needs the locker.
    InUse,
    /// A clone or a restore is filling the locker, or the one that the spec names.
    Filling,
    /// A retention or a legal hold keeps the locker from being deleted.
    Locked,
    /// The snapshot was taken, and has since been deleted in Berth.
    SnapshotGone,
    /// The spec asks for what the admin, or a public access block, has ruled out.
    Forbidden,
    /// The spec asks for what the cluster's format version lacks.
    UpgradeNeeded,
    /// The metadata servers or the disks do not answer.
    ClusterUnreachable,
    /// The Kubernetes API refused or failed.
    KubernetesError,
    /// Anything else.
    Failed,
}

/// A reason, and a message that names the cause and the way out.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    /// For programs.
    pub reason: Reason,
    /// For people.
    pub message: String,
}

impl Reason {
    pub(crate) fn because(self, message: impl ToString) -> Problem {
        Problem { reason: self, message: message.to_string() }
    }

    /// Whether trying again soon may help, with nothing else changed.
    pub(crate) fn is_transient(self) -> bool {
        matches!(
            self,
            Self::Filling | Self::ClusterUnreachable | Self::KubernetesError | Self::Failed
        )
    }
}

impl From<berth_client::Error> for Problem {
    fn from(error: berth_client::Error) -> Self {
        use ErrorKind::*;
        let reason = match error.kind() {
            Invalid => Reason::InvalidSpec,
            NoFreeSlots => Reason::NoFreeSlots,
            FunctionFailed => Reason::FunctionRefused,
            // A leader of version 1 says only that it does not know the request.
            Unsupported if !error.to_string().contains(FINISH_UPGRADE) => {
                return Reason::UpgradeNeeded.because(format!(
                    "{error}. Upgrade every server, and then run `{FINISH_UPGRADE}`"
                ));
            }
            Unsupported => Reason::UpgradeNeeded,
            Unavailable | OutcomeUnknown | Unauthenticated | TooFewDisks => {
                Reason::ClusterUnreachable
            }
            _ => Reason::Failed,
        };
        reason.because(error)
    }
}

impl Problem {
    /// For a call that gives a locker its settings. There, too few disks are not an outage.
    pub(crate) fn of_settings(error: berth_client::Error) -> Self {
        match error.kind() {
            ErrorKind::TooFewDisks => Reason::TooFewDisks.because(error),
            _ => error.into(),
        }
    }
}

impl From<kube::Error> for Problem {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Reason::KubernetesError.because(status.message),
            error => Reason::KubernetesError.because(error),
        }
    }
}

/// `None` in place of the error that says that the thing does not exist.
pub fn if_present<T>(outcome: berth_client::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NoSuchLocker) => {
            Ok(None)
        }
        outcome => Ok(Some(outcome?)),
    }
}
