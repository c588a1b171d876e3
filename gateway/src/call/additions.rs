//! The headers that the gateway adds to a request.

use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue};
use keygate_snapshot::Denial;

use super::headers::value_in;
use crate::buffer::Buffer;
use crate::http1;

const USUAL_COUNT: usize = 9;
const USUAL_BYTES: usize = 192;

/// Where the added headers go. A header map is slow to fill, so it is used only if something will
/// read them.
pub(super) enum Additions {
    /// Into the header map. Their values share this allocation.
    ToHeaders(BytesMut),
    /// Serialised, ready to be sent in HTTP/1.1.
    AsLines(Buffer),
}

impl Additions {
    pub(super) fn new(headers: &mut HeaderMap, will_be_read: bool) -> Self {
        if !will_be_read {
            return Self::AsLines(Buffer::take());
        }
        headers.try_reserve(USUAL_COUNT).ok();
        Self::ToHeaders(BytesMut::with_capacity(USUAL_BYTES))
    }

    /// Adds a header, after any line of that name in `headers`.
    #[inline]
    pub(super) fn add(
        &mut self,
        headers: &mut HeaderMap,
        name: &HeaderName,
        value: &[u8],
    ) -> Result<(), Denial> {
        let value = match self {
            Self::AsLines(lines)
                if !value.iter().fold(false, |any, b| any | b.is_ascii_control()) =>
            {
                http1::field(lines, name.as_str().as_bytes(), value);
                return Ok(());
            }
            Self::AsLines(_) => HeaderValue::from_bytes(value).ok(),
            Self::ToHeaders(buffer) => value_in(buffer, value),
        };
        headers.append(name, value.ok_or(Denial::BrokenApi)?);
        Ok(())
    }

    pub(super) fn lines(&self) -> &[u8] {
        match self {
            Self::ToHeaders(_) => &[],
            Self::AsLines(lines) => lines,
        }
    }
}
