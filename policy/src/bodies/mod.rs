//! The bodies of a call's messages.
//!
//! Steps and expressions do not wait. One that needs a body which has not been read notes that as an
//! `obstacle`, and fails. Its policy then has the body read, and runs again. `read` has the forms in
//! which a body is read, and `change` the steps that stream, and what is left to do at a list's end.

mod change;
mod read;
