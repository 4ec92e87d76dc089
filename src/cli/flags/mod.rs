//! Groups of flags that several subcommands share. The doc comment of each field is its help text.

mod config_file;
pub mod parsers;
mod process;
mod requests;
mod security;
mod server_login;
mod shutdown;
mod stock_pool;
mod storage;
mod tls;

pub use config_file::ConfigFileFlags;
pub use process::ProcessFlags;
pub use requests::RequestFlags;
pub use security::{CredentialFlags, SecurityError};
pub use server_login::ServerLoginFlags;
pub use shutdown::ShutdownFlags;
pub use stock_pool::{ChosenPool, PoolChoiceError, StockPoolFlags};
pub use storage::StorageFlags;
pub use tls::{ListenerFlags, ServerTlsFlags};
