//! A progress bar, which appears only at a terminal and only once a transfer has proved long.

use std::fmt::Display;
use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::io::AsyncRead;
use tokio::task::JoinHandle;

use crate::output::failure::tell;

const DELAY: Duration = Duration::from_secs(1);
const REDRAW: Duration = Duration::from_millis(200);

pub struct Progress {
    bar: ProgressBar,
    drawing: Option<JoinHandle<()>>,
}

impl Progress {
    /// `total_bytes` is `None` for a pipe or a tree, whose size is known only at its end.
    pub fn new(total_bytes: Option<u64>) -> Self {
        let template = match total_bytes {
            Some(_) => "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left",
            None => "{spinner} {bytes}  {bytes_per_sec}  {elapsed}  {msg}",
        };
        let style = ProgressStyle::with_template(template).expect("both templates are valid");
        let bar = ProgressBar::with_draw_target(total_bytes, ProgressDrawTarget::hidden());
        let bar = bar.with_style(style);
        let drawing = std::io::stderr().is_terminal().then(|| tokio::spawn(draw(bar.clone())));
        Self { bar, drawing }
    }

    /// For a transfer that uses the terminal itself.
    pub fn hidden() -> Self {
        Self { bar: ProgressBar::hidden(), drawing: None }
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    /// `reader`, with its bytes counted as they are read.
    pub fn watch<R: AsyncRead + Unpin>(&self, reader: R) -> impl AsyncRead + Unpin + use<R> {
        self.bar.wrap_async_read(reader)
    }

    pub fn bytes(&self) -> u64 {
        self.bar.position()
    }

    pub fn caption(&self, text: String) {
        self.bar.set_message(text);
    }

    /// Writes a line to stderr, above the bar.
    pub fn tell(&self, line: impl Display) {
        self.bar.suspend(|| tell(line));
    }
}

async fn draw(bar: ProgressBar) {
    tokio::time::sleep(DELAY).await;
    bar.set_draw_target(ProgressDrawTarget::stderr());
    loop {
        bar.tick();
        tokio::time::sleep(REDRAW).await;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(drawing) = &self.drawing {
            drawing.abort();
        }
        self.bar.finish_and_clear();
    }
}
