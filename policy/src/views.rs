//! A whole body in the forms that policies read it in. Each is made once, when it is first asked for.

use std::cell::OnceCell;
use std::sync::Arc;

use bytes::Bytes;
use keygate_body::{BodyError, Document, Hold};
use smol_str::SmolStr;

type View<T> = OnceCell<Result<T, BodyError>>;

#[derive(Default)]
pub(crate) struct Views {
    pub decompressed: View<Bytes>,
    pub utf8: View<Bytes>,
    pub text: View<(SmolStr, Hold)>,
    /// `None` if the body is empty.
    pub json: View<Option<Arc<Document>>>,
}
