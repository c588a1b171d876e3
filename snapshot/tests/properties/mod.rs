//! The properties that each parser has to keep for any input.

use std::sync::Arc;

use futures::FutureExt;
use keygate_snapshot::current::Entry;
use keygate_snapshot::run::{ApiChains, Exchange, Issuers, KeySource, Routed, Signed, TokenFault};
use keygate_snapshot::{Credential, Part, Path, Period, Root, Snapshot, Template, query};

pub fn path(raw: &str) {
    let Some(path) = Path::normalise(raw) else { return };
    let text = path.as_str();
    assert!(text.starts_with('/') && !text.contains("//") && !text.split('/').any(|s| s == "."));
    assert_eq!(Path::normalise(text).as_ref(), Some(&path));
    let mut decoded = text.to_lowercase();
    for (escape, meant) in [("%25", "%"), ("%2e", "."), ("%2f", "/"), ("%5c", "/"), ("\\", "/")] {
        decoded = decoded.replace(escape, meant);
    }
    assert!(!decoded.split('/').any(|segment| segment.split(';').next() == Some("..")), "{text}");
}

pub fn query(text: &str, name: &str) {
    if name.is_empty() {
        return;
    }
    let mut edited = query::without(text, name);
    assert_eq!(query::values(&edited, name).count(), 0);
    assert_eq!(edited == text, query::values(text, name).count() == 0);
    let rest = edited.clone();
    query::append(&mut edited, name, text);
    assert_eq!(query::values(&edited, name).collect::<Vec<_>>(), [text.as_bytes()]);
    assert_eq!(query::without(&edited, name), rest);
}

pub fn template(text: &str, path: &str) {
    let Ok(template) = text.parse::<Template>() else { return };
    assert_eq!(
        template.matches(path),
        template.matches(&format!("{}/", path.to_ascii_uppercase()))
    );
}

pub fn period(text: &str) {
    let Ok(period) = text.parse::<Period>() else { return };
    assert!(period.to_string().parse() == Ok(period) && period.duration().as_secs() >= 1);
}

pub fn snapshot(text: &str) {
    let Ok(root) = Root::parse(text) else { return };
    let snapshot = Snapshot::new(root.revision, vec![Arc::new(root.inline)], None);
    let path = Path::normalise("/a/1").unwrap();
    let Ok(api) = snapshot.catalog().find("host", &path) else { return };
    let admitted = api.route("GET", &path).and(snapshot.decide(api, Credential::Absent, 0).outcome);
    assert!(
        admitted.is_err() || !api.entry.subscription_required || api.entry.open_product.is_some()
    );
}

struct NoIssuers;

impl Issuers for NoIssuers {
    async fn verify(&self, _: &KeySource, _: &str) -> Result<Arc<Signed>, TokenFault> {
        Err(TokenFault::KeysUnavailable)
    }
}

/// What the backend gets for a call to `/{id}?q={q}`; `None` if the call is refused.
fn rewritten(policy: serde_json::Value, id: &str, q: &str) -> Option<(String, String)> {
    let operation = serde_json::json!({
        "name": "o", "method": "GET", "urlTemplate": "/{id}?q={q}", "policies": {"inbound": [{"rewriteUri": policy}]},
    });
    let api = serde_json::json!({"api": {
        "name": "a/a", "path": "", "serviceUrl": "http://b/base", "timeout": "1s", "subscriptionRequired": false,
        "operations": [operation],
    }});
    let entry: Entry = serde_json::from_value(api).unwrap();
    let snapshot = Snapshot::new(1, vec![Arc::new(Part::new([entry]))], None);
    let (api, raw, query) = (&snapshot.catalog().apis()[0], format!("/{id}"), format!("q={q}"));
    let path = Path::normalise(&raw)?;
    let routed = Routed {
        method: http::Method::GET,
        scheme: "http",
        host: &http::HeaderValue::from_static("host"),
        route: api.route_with_query("GET", &path, Some(&query)).ok()?,
        path: &path,
        context: Default::default(),
        address: None,
        now: 0,
    };
    let (headers, header_case) = (&mut http::HeaderMap::new(), &mut ());
    let mut exchange = Exchange::new(&routed, headers, Some(query.as_str().into()), header_case);
    let chains = ApiChains::build(&api.definition).unwrap();
    let run = chains.operations[0].run(&mut exchange, &NoIssuers, |outcome| outcome.map(drop));
    run.now_or_never().unwrap().ok()?;
    Some((exchange.path.unwrap(), exchange.query.unwrap_or_default().into()))
}

/// Checks that no parameter adds a segment, a dot segment or a query field. Returns whether the
/// call was forwarded.
pub fn rewrite(id: &str, q: &str) -> bool {
    let policies = [
        serde_json::json!({"template": "/v/{id}/{q}/.{q}?a={id}&b={q}", "copyUnmatchedParams": false}),
        serde_json::json!({"copyUnmatchedParams": false, "expression":
            "'/v/' + request.params.id + '/' + query('q').trim() + '/.' + query('q') + '?a=' + query('q') + '&b=1'"}),
    ];
    let outcomes = policies.map(|policy| rewritten(policy, id, q));
    for (path, query) in outcomes.iter().flatten() {
        let uri: http::Uri = format!("{path}?{query}").parse().unwrap();
        assert_eq!(
            (uri.path(), path.split('/').count(), query.split('&').count()),
            (&**path, 5, 2)
        );
        assert_eq!(Path::normalise(path).unwrap().as_str(), path);
        self::path(path);
    }
    // Even if the caller writes the whole path, the result stays under the backend's base path.
    if let Some((path, _)) = rewritten(serde_json::json!({"expression": "query('q')"}), id, q) {
        assert!(path.is_empty() || Path::normalise(&path).unwrap().as_str() == path);
    }
    outcomes.iter().all(Option::is_some)
}
