//! Headers whose value is a list with commas.

use http::{HeaderMap, HeaderName};

/// The items in a header's lines. Quotes are ignored, so a client's open quote cannot hide a
/// proxy's item.
pub(crate) fn items(
    headers: &HeaderMap,
    name: HeaderName,
) -> impl DoubleEndedIterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}
