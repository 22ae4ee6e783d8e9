//! Writes events as lines of JSON, on a thread of its own. A collector that reads slowly then holds
//! nobody up: what it has no room for is counted, and the next line says how much that was.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use berth_types::audit::{AuditEvent, dropped, push_json_line};
use berth_types::{ErrorKind, Result};
use prometheus::IntCounter;
use tokio::sync::mpsc;

use crate::AuditOutput;

/// Each is at most one batch of events.
const WAITING_MAX: usize = 32;
/// A file that has grown to this size is renamed, in place of the one before it.
const FILE_MAX_BYTES: u64 = 64 << 20;

pub struct Lines {
    waiting: mpsc::Sender<Text>,
    losses: Losses,
}

struct Text {
    lines: String,
    /// How many events are lost if it is.
    events: u64,
    /// How many it reports as lost already.
    earlier_losses: u64,
}

#[derive(Clone)]
struct Losses {
    unreported: Arc<AtomicU64>,
    counter: IntCounter,
}

impl Losses {
    fn note(&self, text: &Text) {
        self.unreported.fetch_add(text.events + text.earlier_losses, Relaxed);
        self.counter.inc_by(text.events);
    }
}

impl Lines {
    pub fn open(output: AuditOutput, counter: IntCounter) -> Result<Self> {
        let mut sink = match output {
            AuditOutput::Stdout => Sink::Stdout,
            AuditOutput::File(path) => {
                let file = open(&path).map_err(|error| {
                    ErrorKind::Invalid
                        .because(format!("cannot open the audit log {}: {error}", path.display()))
                })?;
                Sink::File(path, file)
            }
        };
        let (waiting, mut texts) = mpsc::channel::<Text>(WAITING_MAX);
        let losses = Losses { unreported: Arc::default(), counter };
        let threads_losses = losses.clone();
        let write_all = move || {
            while let Some(text) = texts.blocking_recv() {
                if let Err(error) = sink.write(&text.lines) {
                    tracing::warn!(%error, "the audit log's lines cannot be written");
                    threads_losses.note(&text);
                }
            }
        };
        let started = std::thread::Builder::new().name("audit-lines".into()).spawn(write_all);
        started
            .map_err(|error| ErrorKind::Other.because(format!("cannot start a thread: {error}")))?;
        Ok(Self { waiting, losses })
    }

    pub fn write<'a>(&self, events: impl Iterator<Item = &'a AuditEvent>) {
        let mut text = Text {
            lines: String::new(),
            events: 0,
            earlier_losses: self.losses.unreported.swap(0, Relaxed),
        };
        if text.earlier_losses > 0 {
            let losses = dropped(text.earlier_losses, "lines", berth_world::unix_ms());
            push_json_line(&losses, &mut text.lines);
        }
        for event in events {
            push_json_line(event, &mut text.lines);
            text.events += 1;
        }
        if !text.lines.is_empty()
            && let Err(refused) = self.waiting.try_send(text)
        {
            self.losses.note(&refused.into_inner());
        }
    }

    /// Waits until the thread has written all that it was given.
    pub async fn wait(&self) {
        // It takes this empty text only once it is done with the last one.
        _ = self.waiting.send(Text { lines: String::new(), events: 0, earlier_losses: 0 }).await;
        _ = self.waiting.reserve_many(WAITING_MAX).await;
    }
}

enum Sink {
    Stdout,
    File(PathBuf, File),
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)
}

impl Sink {
    fn write(&mut self, lines: &str) -> io::Result<()> {
        let Self::File(path, file) = self else {
            return io::stdout().lock().write_all(lines.as_bytes());
        };
        if file.metadata()?.len() >= FILE_MAX_BYTES {
            // Another program may have moved it away already.
            _ = std::fs::rename(&path, path.with_added_extension("1"));
            *file = open(path)?;
        }
        let end = file.metadata()?.len();
        // Half a line would spoil the next one too.
        file.write_all(lines.as_bytes()).inspect_err(|_| _ = file.set_len(end))
    }
}
