//! Flags that keep people out.

use std::path::PathBuf;

use crate::net::Secret;

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Guarding {
    /// A file with the secret that nodes, proxies and administrators share
    #[arg(long, env = "HASHMASK_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Allow a node or an admin port beyond loopback without a secret
    #[arg(long, env = "HASHMASK_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: bool,
}

impl Guarding {
    pub fn secret(&self) -> Result<Option<Secret>, String> {
        let read = |path: &PathBuf| {
            Secret::read(path)
                .map_err(|reason| format!("cannot use --secret-file {}: {reason}", path.display()))
        };
        self.secret_file.as_ref().map(read).transpose()
    }
}
