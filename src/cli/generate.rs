//! `persistfs generate`: the manual page and the completions, made from the arguments' definitions.

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::error::Result;

const MANUAL_END: &str = include_str!("manual_end.roff");

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Artifact {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub fn render(what: Artifact) -> Result<Vec<u8>> {
    let shell = match what {
        Artifact::Man => return manual(),
        Artifact::Bash => Shell::Bash,
        Artifact::Zsh => Shell::Zsh,
        Artifact::Fish => Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::Command::command(), "persistfs", &mut script);
    Ok(script)
}

/// One page, with a section for each command.
fn manual() -> Result<Vec<u8>> {
    let mut command = super::Command::command().disable_help_subcommand(true);
    command.build();
    let (top, mut page) = (Man::new(command.clone()), Vec::new());
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    for subcommand in command.get_subcommands() {
        let (man, mut section) = (Man::new(subcommand.clone()), Vec::new());
        man.render_synopsis_section(&mut section)?;
        man.render_description_section(&mut section)?;
        man.render_options_section(&mut section)?;
        page.extend(format!(".SH \"PERSISTFS {}\"\n", subcommand.get_name().to_uppercase()).bytes());
        let section = String::from_utf8_lossy(&section).replace(".SH SYNOPSIS\n", "").replace(".SH DESCRIPTION", ".PP");
        page.extend(section.replace(".SH OPTIONS\n", "").replace(".SH ", ".SS ").bytes());
    }
    page.extend(MANUAL_END.bytes());
    Ok(page)
}
