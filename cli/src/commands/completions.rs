//! `berth completions`.

use anyhow::Result;
use clap::{Args, CommandFactory};

use crate::output::Stream;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth completions bash > ~/.local/share/bash-completion/completions/berth
  berth completions fish > ~/.config/fish/completions/berth.fish")]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub async fn run(self) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), "berth", &mut script);
        Stream::stdout()?.write(script.into()).await
    }
}
