//! The client certificate that a trusted proxy reports, as RFC 9440 has it.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use http::HeaderMap;
use keygate_policy::ClientCertificate;

const LEAF: &str = "client-cert";
const CHAIN: &str = "client-cert-chain";

/// `None` if there are two, since the client may have written one of them.
pub(super) fn read(headers: &HeaderMap) -> Option<Arc<ClientCertificate>> {
    let items = |name| {
        let lines = headers.get_all(name).into_iter();
        lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
    };
    let mut leaves = items(LEAF);
    let leaf = leaves.next().and_then(decode).filter(|_| leaves.next().is_none())?;
    ClientCertificate::new(std::iter::once(leaf).chain(items(CHAIN).map_while(decode)))
}

/// Base64 between colons.
fn decode(item: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(item).ok()?.trim().strip_prefix(':')?.strip_suffix(':')?;
    BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

/// CGI reads `_` as `-`. A trusted proxy writes hyphens, so any other spelling is its client's.
pub(super) fn remove_forged(headers: &mut HeaderMap, is_from_trusted_proxy: bool) {
    let is_forged = |name: &str| {
        let as_cgi_reads_it = || name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        name.starts_with("client")
            && [LEAF, CHAIN].contains(&&*as_cgi_reads_it())
            && !(is_from_trusted_proxy && [LEAF, CHAIN].contains(&name))
    };
    for name in Vec::from_iter(headers.keys().filter(|name| is_forged(name.as_str())).cloned()) {
        headers.remove(name);
    }
}
