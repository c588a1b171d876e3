//! A browser's CORS preflight, which the gateway answers before it looks for a key.

use http::Request;
use keygate_snapshot::run::{Applicable, preflight_method};
use keygate_snapshot::{Api, Denial, Path, Product, Snapshot};

use super::question::Question;
use super::rehearsal::scopes;

/// Whether the `cors` policies allow it. `None` for any other call, or where there is no such policy.
pub(super) fn is_allowed(
    snapshot: &Snapshot,
    question: &Question,
    api: &Api,
    product: Option<&Product>,
    path: &Path,
) -> Option<Result<bool, Denial>> {
    let mut request = Request::new(());
    (*request.method_mut(), *request.headers_mut()) =
        (question.method.clone(), question.headers.clone());
    let method = preflight_method(&request)?;
    let route = api.route_with_query(method, path, question.url.query());
    let scopes =
        scopes(snapshot, api, product, route.ok().and_then(|route| route.operation)).ok()?;
    let cors = Applicable::of(scopes.iter().flat_map(|(.., chain)| chain.cors()))?;
    let key_header = &api.definition.key_names.header;
    Some(route.map(|_| cors.preflight(question.headers, method, key_header).is_some()))
}
