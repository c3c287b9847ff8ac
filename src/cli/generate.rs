//! `persistfs generate`: the manual page and the completions, made from the arguments' definitions.

use crate::error::Result;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Artifact {
    Man,
    Bash,
    Zsh,
    Fish,
}

#[cfg(not(feature = "manual"))]
pub fn render(_: Artifact) -> Result<Vec<u8>> {
    Err(crate::error::Error::needs_feature("the command generate", "manual"))
}

#[cfg(feature = "manual")]
pub fn render(what: Artifact) -> Result<Vec<u8>> {
    use clap::CommandFactory;
    use clap_complete::Shell;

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
#[cfg(feature = "manual")]
fn manual() -> Result<Vec<u8>> {
    use clap::CommandFactory;
    use clap_mangen::Man;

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
    page.extend(include_bytes!("manual_end.roff"));
    Ok(page)
}
