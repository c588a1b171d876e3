//! A browser's CORS preflight, which the gateway responds to before it looks for a key.

use http::Request;
use keygate_policy::preflight_method;
use keygate_snapshot::{Api, Denial, Path, Product, Snapshot};

use super::question::Question;
use super::scopes::CompiledScopes;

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
    let look_up = |method| {
        let route = api.route_with_query(method, path, question.url.query());
        let operation = route.ok().and_then(|route| route.operation);
        Some((route, CompiledScopes::new(snapshot, Some(api), product, operation).ok()?))
    };
    let (route, scopes) = look_up(method)?;
    if let (Ok(own), own_scopes) = look_up(question.method.as_str())?
        && [&own_scopes, &scopes]
            .iter()
            .flat_map(|all| all.chains().cors())
            .any(|cors| cors.forwards_preflight_to(own.method()))
    {
        return None;
    }
    let cors = scopes.chains().cors()?;
    let key_header = &api.definition.key_names.header;
    Some(route.map(|_| cors.preflight(question.headers, method, key_header).is_some()))
}
