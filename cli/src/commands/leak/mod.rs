//! The answer to a leaked key. `paste` finds what may be keys in some text, `trace` finds whose they
//! are, and `whois` and `revoke` act on that. Nothing here prints a key.

mod paste;
mod revoke;
mod trace;
mod whois;

pub(crate) use self::revoke::Revoke;
pub(crate) use self::whois::Whois;
