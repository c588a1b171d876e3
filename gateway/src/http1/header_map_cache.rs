//! Each thread's last header map. Reusing it saves an allocation, and it is still in the
//! processor's cache.

use std::cell::Cell;

use http::HeaderMap;

thread_local! {
    static CACHED: Cell<Option<HeaderMap>> = const { Cell::new(None) };
}

/// An empty map.
pub(crate) fn take() -> HeaderMap {
    CACHED.take().unwrap_or_default()
}

/// Clears headers that are no longer needed, and keeps their map for the next [`take`].
pub(crate) fn give(headers: &mut HeaderMap) {
    headers.clear();
    CACHED.set(Some(std::mem::take(headers)));
}
