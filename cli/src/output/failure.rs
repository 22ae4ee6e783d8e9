//! What a failed command says on stderr, and its exit status.

use std::fmt;
use std::io::Write;
use std::process::ExitCode;

use berth_client::ErrorKind;
use berth_types::error::is_no_quorum;
use tokio::signal::unix::SignalKind;

use super::escape;

/// What to do about a lost quorum.
pub const NO_QUORUM_CURE: &str = "bring back the members that do not answer, with their data, and \
                                  erase none; if it is lost, see \"Lost quorum\" in \
                                  docs/operations.md";

/// An early end that needs no message.
#[derive(Debug)]
pub enum Quiet {
    /// Whoever read stdout has seen enough.
    ClosedPipe,
    /// The user asked for it.
    Signal(SignalKind),
    /// The cause is on stderr in another form.
    Explained,
    /// The report on stdout calls for this exit status.
    Status(u8),
}

impl fmt::Display for Quiet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ClosedPipe => "stdout was closed",
            Self::Signal(_) => "stopped by a signal",
            Self::Explained | Self::Status(_) => "failed",
        })
    }
}

impl std::error::Error for Quiet {}

/// Writes one line to stderr. A closed stderr is no reason to stop.
pub fn tell(line: impl fmt::Display) {
    let line = escape::text(&line.to_string()) + "\n";
    _ = std::io::stderr().write_all(line.as_bytes());
}

/// The kind of the cluster's error behind `error`, if there is one.
pub fn kind(error: &anyhow::Error) -> Option<ErrorKind> {
    error.downcast_ref::<berth_client::Error>().map(berth_client::Error::kind)
}

pub fn exit(error: anyhow::Error) -> ExitCode {
    match error.downcast_ref() {
        Some(Quiet::ClosedPipe) => return ExitCode::SUCCESS,
        Some(Quiet::Signal(signal)) => return ExitCode::from(128 + signal.as_raw_value() as u8),
        Some(Quiet::Explained) => return ExitCode::FAILURE,
        Some(Quiet::Status(status)) => return ExitCode::from(*status),
        None => {}
    }
    tell(format_args!("error: {error:#}"));
    // A change whose outcome is unknown has a more pressing hint of its own.
    let lacks_quorum = error.downcast_ref().is_some_and(is_no_quorum);
    if lacks_quorum && kind(&error) == Some(ErrorKind::Unavailable) {
        tell(format_args!("hint: {NO_QUORUM_CURE}"));
    } else if let Some(hint) = kind(&error).and_then(hint) {
        tell(format_args!("hint: {hint}"));
    }
    ExitCode::FAILURE
}

/// Prints help, or what is wrong with the arguments.
pub fn exit_with_usage(error: &clap::Error) -> ExitCode {
    // clap quotes a bad argument as it came.
    if std::env::args_os().any(|argument| argument.to_string_lossy().contains(escape::is_unsafe)) {
        error.to_string().lines().for_each(tell);
    } else {
        _ = error.print();
    }
    ExitCode::from(error.exit_code() as u8)
}

/// What to do about an error, in terms of this program's commands, which the cluster's own message
/// cannot name.
fn hint(kind: ErrorKind) -> Option<&'static str> {
    Some(match kind {
        ErrorKind::NoSuchLocker => "the admin makes a locker with `berth locker create NAME`",
        ErrorKind::VersionMismatch => "`berth stat` shows the present version",
        ErrorKind::Unauthenticated => {
            "check BERTH_ACCESS_KEY_ID, BERTH_SECRET_ACCESS_KEY and BERTH_CA"
        }
        ErrorKind::Denied => {
            "BERTH_ACCESS_KEY_ID chooses the key; `berth key list` shows its grants, and `berth policy get LOCKER` a policy"
        }
        ErrorKind::NoSpace => {
            "`berth status` shows the usable space, and `berth disk list` each disk"
        }
        ErrorKind::QuotaExceeded => "`berth locker update NAME --quota SIZE` changes a quota",
        ErrorKind::Locked => "`berth ls --versions LOCKER` shows each retention and legal hold",
        ErrorKind::Unavailable => {
            "check with `berth status` that the servers run, and that BERTH_ENDPOINT names them"
        }
        ErrorKind::OutcomeUnknown => "look at the result before you repeat the command",
        ErrorKind::Changed | ErrorKind::SessionLost | ErrorKind::Busy => "run the command again",
        _ => return None,
    })
}
