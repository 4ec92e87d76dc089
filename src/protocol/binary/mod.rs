//! The binary protocol, as a translation. Each request becomes the event that a text or meta
//! request would, and a [`Responder`] that turns the one text reply to that event into a binary
//! response.

mod header;
mod opcode;
mod requests;
mod responses;

pub use header::{BinaryHeader, MAGIC};
pub use requests::{Translated, Translator};
pub use responses::{AUTH_FAILURE, Responder};
