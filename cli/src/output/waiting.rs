//! A line on a terminal that shows how a long wait is going.

use indicatif::ProgressBar;

/// Nothing is drawn unless stderr is a terminal, and nothing is left once it is dropped.
pub struct Waiting(ProgressBar);

impl Waiting {
    pub fn start() -> Self {
        Self(ProgressBar::new_spinner())
    }

    pub fn show(&self, message: String) {
        self.0.set_message(message);
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
