//! The gateway's mails as bytes: those that it writes, and those that it reads. No I/O.

mod address;
mod compose;
mod request;

pub use self::address::{MailAddress, MailAddressError};
pub use self::compose::MailFormat;
pub(super) use self::compose::{Composer, Notice};
pub(super) use self::request::{Attachment, MAX_IMEIS, MAX_NAME, Request};
