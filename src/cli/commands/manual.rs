//! `hashmask completions` and `hashmask man`, both made from the flags' own descriptions.

use std::io::{self, Write};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::output::{CommandResult, print};

pub fn completions(mut cli: Command, shell: Shell) -> CommandResult {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "hashmask", &mut script);
    print(String::from_utf8(script)?.trim_end());
    Ok(())
}

/// One page, with a section for each subcommand.
pub fn man(cli: Command) -> CommandResult {
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let man = Man::new(cli.clone());
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    for subcommand in cli.get_subcommands() {
        write_section(subcommand, &mut page)?;
    }
    print(String::from_utf8(page)?.trim_end());
    Ok(())
}

/// `clap_mangen` writes a page for each command. Here that page's sections become paragraphs and
/// subsections.
fn write_section(command: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    let name = command.get_bin_name().unwrap_or(command.get_name());
    writeln!(page, ".SH \"{}\"", name.to_uppercase())?;
    let man = Man::new(command.clone());
    let mut sections = Vec::new();
    man.render_synopsis_section(&mut sections)?;
    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    for line in String::from_utf8_lossy(&sections).lines() {
        match line.strip_prefix(".SH ") {
            Some("SYNOPSIS" | "DESCRIPTION" | "OPTIONS") => writeln!(page, ".PP")?,
            Some(heading) => writeln!(page, ".SS {heading}")?,
            None => writeln!(page, "{line}")?,
        }
    }
    for subcommand in command.get_subcommands() {
        write_section(subcommand, page)?;
    }
    Ok(())
}
