//! Who may connect: clients' logins, and the secret that a cluster's processes share.

mod credentials;
mod login;
mod secret;

pub use credentials::Credentials;
pub use login::Logins;
pub use secret::Secret;
