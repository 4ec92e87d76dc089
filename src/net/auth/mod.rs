//! Who may connect: clients' logins, and the secret that a cluster's processes share.

mod credentials;
mod login;
mod passwords;
mod secret;

pub use credentials::Credentials;
pub use login::{LoginFileError, Logins};
pub use secret::{Secret, SecretError};
