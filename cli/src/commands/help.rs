//! Groups the commands of `berth --help` under headings. clap itself has one heading for them all.

use std::fmt::Write;

use clap::Command;
use clap::builder::StyledStr;

/// Each heading, and its commands in the order that they are shown.
const HEADINGS: [(&str, &[&str]); 6] = [
    (
        "Data commands",
        &[
            "put", "get", "ls", "stat", "cp", "mv", "rm", "truncate", "touch", "attr", "list",
            "map", "table", "function",
        ],
    ),
    ("History commands", &["undelete", "snapshot", "retention", "legal-hold", "lifecycle"]),
    ("Access commands", &["key", "policy", "public-access", "encryption", "audit"]),
    (
        "Administration commands",
        &[
            "locker", "apply", "status", "doctor", "disk", "member", "upgrade", "scrub", "backup",
            "restore", "bench",
        ],
    ),
    (
        "Server commands",
        &["dev", "secrets", "metadata-server", "osd-node", "s3-gateway", "operator"],
    ),
    ("Other commands", &["completions", "help"]),
];

/// Help is wrapped at this many columns, or at the terminal's width if that is less.
pub const WIDTH_MAX: usize = 100;

/// Gives `cli` a help page that lists its commands under [`HEADINGS`].
pub fn with_headings(cli: Command) -> Command {
    let style = *cli.get_styles().get_header();
    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n\n");
    for (heading, names) in HEADINGS {
        let list = command_list(&cli, names);
        _ = writeln!(template, "{style}{heading}:{style:#}\n{}", list.ansi());
    }
    _ = write!(template, "{style}Options:{style:#}\n{{options}}{{after-help}}");
    cli.help_template(template)
}

/// Has clap style, align and wrap the lines of the commands with these names.
fn command_list(cli: &Command, names: &[&str]) -> StyledStr {
    // clap adds `help` only when it starts to parse.
    let help = Command::new("help").about("Print this page, or the help of a command");
    // Names are padded to the longest of all, so that the lists line up with each other.
    let all_names = HEADINGS.iter().flat_map(|(_, names)| *names);
    let width = all_names.map(|name| name.len()).max().unwrap_or(0);
    let mut list = Command::new("berth")
        .help_template("{subcommands}")
        .disable_help_subcommand(true)
        .max_term_width(WIDTH_MAX);
    for name in names {
        let command = cli.get_subcommands().chain([&help]).find(|one| one.get_name() == *name);
        let about = command.and_then(Command::get_about).cloned().unwrap_or_default();
        list = list.subcommand(Command::new(format!("{name:width$}")).about(about));
    }
    list.render_help()
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::commands::Cli;

    #[test]
    fn every_command_is_under_exactly_one_heading() {
        let mut cli = Cli::command();
        cli.build();
        let shown = cli.get_subcommands().filter(|command| !command.is_hide_set());
        let mut commands: Vec<_> = shown.map(Command::get_name).collect();
        let mut listed = HEADINGS.map(|(_, names)| names).concat();
        commands.sort_unstable();
        listed.sort_unstable();
        assert_eq!(listed, commands);
    }
}
