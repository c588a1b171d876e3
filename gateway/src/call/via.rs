//! The `Via` header, which detects a call that loops back to the gateway.

use http::header::VIA;
use http::{HeaderMap, Version};
use keygate_snapshot::Denial;

use super::additions::Additions;
use crate::refusal::Refusal;

/// One Api may call another, and one keygate may stand in front of another.
const MAX_HOPS: usize = 3;

fn count(headers: &HeaderMap) -> usize {
    let lines = headers.get_all(VIA).into_iter();
    let hops = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    hops.filter(|hop| hop.trim_ascii_end().ends_with(b" keygate")).count()
}

/// How many keygates a request has passed.
pub(super) fn hops(headers: &HeaderMap) -> Result<usize, Refusal> {
    Some(count(headers)).filter(|hops| *hops < MAX_HOPS).ok_or(Refusal::Loop)
}

/// Adds this gateway's hop, and restores any of the `earlier` keygate hops that a policy has removed.
pub(super) fn add(
    headers: &mut HeaderMap,
    additions: &mut Additions,
    version: Version,
    earlier: usize,
) -> Result<(), Denial> {
    let hop = match version {
        Version::HTTP_10 => "1.0 keygate",
        Version::HTTP_2 => "2 keygate",
        _ => "1.1 keygate",
    };
    let missing = if earlier > 0 { earlier.saturating_sub(count(headers)) } else { 0 };
    (0..=missing).try_for_each(|_| additions.add(headers, &VIA, hop.as_bytes()))
}
