//! The flags for logging in to stock servers.

use std::path::PathBuf;

use super::security::SecurityError;
use crate::config::Config;
use crate::net::auth::ServerLogin;

#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct ServerLoginFlags {
    /// Log in as this user to stock servers that run with memcached's -Y
    #[arg(
        long,
        env = "HASHMASK_SERVER_USER",
        value_name = "USER",
        requires = "server_password_file"
    )]
    server_user: Option<String>,
    /// A file with that user's password, alone or among USER:PASSWORD lines
    #[arg(
        long,
        env = "HASHMASK_SERVER_PASSWORD_FILE",
        value_name = "FILE",
        requires = "server_user"
    )]
    server_password_file: Option<PathBuf>,
}

impl ServerLoginFlags {
    pub fn login(&self) -> Result<Option<ServerLogin>, SecurityError> {
        let (Some(user), Some(file)) = (&self.server_user, &self.server_password_file) else {
            return Ok(None);
        };
        Ok(Some(ServerLogin::load(user, file.clone())?))
    }

    /// If the flags are given, they override the config for every pool of stock servers.
    pub fn apply(&self, config: &mut Config) -> Result<(), SecurityError> {
        let Some(login) = self.login()? else {
            return Ok(());
        };
        let mut pools = config.stock_settings_mut().peekable();
        if pools.peek().is_none() {
            return Err(SecurityError::ServerLoginWithoutServers);
        }
        for servers in pools {
            servers.login = Some(login.clone());
        }
        Ok(())
    }
}
