//! Who may connect: clients' logins, the secret that a cluster's processes share, and this
//! process's own login to stock servers.

mod credentials;
mod login;
mod passwords;
mod secret;
mod server_login;

pub use credentials::Credentials;
pub use login::{LoginFileError, Logins};
pub use secret::{Secret, SecretError};
pub use server_login::{LoginReference, ServerLogin, ServerLoginError};
