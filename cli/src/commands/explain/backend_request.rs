//! The request as the backend would get it.

use http::header::HOST;
use keygate_core::header::is_gateway_header;
use keygate_policy::CallState;
use keygate_snapshot::current::{ApiEntry, Credentials, OAuth2};
use keygate_snapshot::request::is_echoed;
use keygate_snapshot::{Path, ServiceUrl};
use serde::Serialize;

use super::forwarding::{fills_cache, members};
use super::masking::{MASK, header_line, masked_query, may_be_secret, name_of};

/// Without the headers that the gateway adds to every request, unless a policy has changed them.
#[derive(Serialize)]
pub(super) struct BackendRequest {
    method: String,
    target: String,
    headers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<String>,
    /// The backend's URL for this call, with no query.
    #[serde(skip)]
    pub url: String,
    /// The gateway refuses it, since the backend would echo its credentials.
    #[serde(skip)]
    pub is_a_refused_trace: bool,
}

impl BackendRequest {
    pub(super) fn new(api: &ApiEntry, path: &Path, call: &CallState) -> Option<Self> {
        let request = &call.request;
        let first_member = members(api, request.backend).first().map(|(at, _)| *at);
        let to = api.destinations().find(|to| to.position == first_member.or(request.backend))?;
        let url = to.service_url.parse::<ServiceUrl>().ok()?;
        let rest = request.path.as_deref().unwrap_or(api.forwarded_path(to.position, path));

        let Credentials { headers, query, basic, oauth2, client_certificate, .. } =
            &to.backend.credentials;
        let is_for_cache = fills_cache(call);
        let method = request.method.as_ref().unwrap_or(&call.facts.method);
        let method = if is_for_cache { &http::Method::GET } else { method };
        let is_replaced = |name: &str| {
            query.iter().any(|own| own.name.eq_ignore_ascii_case(name))
                || is_for_cache && name.eq_ignore_ascii_case(&api.key_names.query)
        };
        let sent = masked_query(request.query.as_deref().unwrap_or_default(), may_be_secret);
        let sent = sent.split('&').filter(|pair| !pair.is_empty() && !is_replaced(name_of(pair)));
        let own = query.iter().map(|own| format!("{}={}{MASK}", own.name, own.prefix));
        let query = sent.map(Into::into).chain(own).collect::<Vec<_>>().join("&");
        let path = Some(url.base_path + rest).filter(|path| !path.is_empty()).unwrap_or("/".into());

        let secret = |name| format!("Secret {name}");
        let client = |grant: &OAuth2| match &grant.federated {
            Some(federated) => format!("ServiceAccount {}", federated.service_account_name),
            None => format!("Secret {}", grant.secret_name),
        };
        let own =
            headers.iter().map(|h| (h.name.as_str(), h.prefix.as_str(), secret(&h.secret_name)));
        let own: Vec<_> = own
            .chain(
                basic.iter().map(|basic| ("Authorization", "Basic ", secret(&basic.secret_name))),
            )
            .chain(oauth2.iter().map(|grant| ("Authorization", "Bearer ", client(grant))))
            .collect();
        let mut lines = Vec::from_iter(
            (!request.has_policy_host()).then(|| format!("host: {}", url.authority)),
        );
        let shown = request.message.headers.iter().filter(|(name, _)| {
            let is_added = *name == HOST
                || is_gateway_header(name.as_str())
                || name.as_str().starts_with("x-forwarded-");
            let is_replaced = own.iter().any(|(own, ..)| own.eq_ignore_ascii_case(name.as_str()));
            let is_withheld = is_for_cache && api.key_names.header_name().as_ref() == Some(name);
            !is_replaced && (!(is_added || is_withheld) || request.message.has_policy_header(name))
        });
        lines.extend(shown.map(|(name, value)| header_line(name, value)));
        lines.extend(own.iter().map(|(name, prefix, source)| {
            format!("{}: {prefix}{MASK} (from {source})", name.to_ascii_lowercase())
        }));
        let certificate = client_certificate.iter().map(|of| &of.secret_name);
        lines.extend(
            certificate.map(|secret| format!("(a client certificate, from Secret {secret})")),
        );
        Some(Self {
            method: method.to_string(),
            target: if query.is_empty() { path } else { format!("{path}?{query}") },
            headers: lines,
            body: request.message.body.as_ref().map(|body| String::from_utf8_lossy(body).into()),
            url: format!("{}{rest}", to.service_url.trim_end_matches('/')),
            is_a_refused_trace: to.backend.credentials != Credentials::default()
                && is_echoed(method),
        })
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let first = ("Request", Some(format!("{} {}", self.method, self.target)));
        let headers = self.headers.iter().map(|line| ("", Some(line.clone())));
        [first]
            .into_iter()
            .chain(headers)
            .chain([("Body", self.body.clone().filter(|body| !body.is_empty()))])
    }
}
