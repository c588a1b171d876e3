//! Builds and checks one Api's entry, without regard to other objects.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use keygate_snapshot::current::{ApiEntry, Backend, Entry, OAuth2};
use keygate_snapshot::run::ApiChains;
use keygate_snapshot::{FieldError, Name, ServiceUrl, Template};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};

use crate::planner::Settings;
use crate::planner::object::ApiObject;
use crate::planner::status::reason::{Readiness, Reason};

/// The entry that an Api asks for, and the error in its spec, if any. With an error, the entry is
/// marked broken and keeps its route.
pub(in crate::planner) fn build(
    name: &Name,
    object: &ApiObject,
    settings: &Settings,
) -> (Arc<ApiEntry>, Option<Readiness>) {
    let spec = &object.spec;
    let host = |host: &String| host.trim_end_matches('.').to_ascii_lowercase();
    let mut hosts: Vec<_> = spec.hosts.iter().map(host).collect();
    hosts.sort();
    hosts.dedup();
    let mut bare = ApiEntry::new(name.clone(), spec.service_url.clone(), spec.timeout);
    bare.path = spec.path.trim_matches('/').to_owned();
    bare.hosts = hosts;
    bare.subscription_required = spec.subscription_required;
    bare.key_names = spec.subscription_key_parameter_names.clone();
    bare.on_invalid_key = spec.on_invalid_key;
    bare.admin = settings.is_admin(name.namespace());

    let mut entry = bare;
    (entry.backend, entry.backends) = (spec.backend.clone(), spec.backends.clone());
    // The default value is left out, so that an older gateway can load the snapshot.
    entry.backend.merge_slashes.take_if(|merges| *merges);
    entry.operations = spec.operations.clone();
    entry.policies = spec.policies.clone();
    if settings.qualify_services {
        qualify_all(&mut entry);
    }
    let entry = Arc::new(entry);
    match spec_error(object.parse_error.as_deref(), check(&entry), Entry::Api(entry.clone())) {
        None => (entry, None),
        error => (broken(&entry), error),
    }
}

/// A copy of `api` that is marked broken. The copy keeps the route, and drops every part that could
/// hold the error.
pub(super) fn broken(api: &ApiEntry) -> Arc<ApiEntry> {
    let mut bare = api.clone();
    bare.broken = true;
    (bare.backend, bare.backends, bare.secrets, bare.operations, bare.policies) =
        Default::default();
    Arc::new(bare)
}

/// The error, if any, that makes an Api or a Product respond with 503.
pub(in crate::planner) fn spec_error(
    parse_error: Option<&str>,
    checked: Result<(), FieldError>,
    entry: Entry,
) -> Option<Readiness> {
    let invalid = checked.err().map(|invalid| invalid.within("spec").to_string());
    if let Some(error) = parse_error.or(invalid.as_deref()) {
        let stop = if error.ends_with('?') { "" } else { "." };
        return Some(
            Reason::InvalidSpec.because(format!("{error}{stop} Until then, calls get 503")),
        );
    }
    (!entry.fits()).then(|| {
        Reason::TooLarge.because(format!(
            "spec: shorten it to {} KiB to fit in a ConfigMap. Until then, calls get 503",
            Entry::MAX_BYTES / 1024
        ))
    })
}

fn qualify_all(api: &mut ApiEntry) {
    let own = (&mut api.service_url, &mut api.backend.credentials);
    let named = api
        .backends
        .iter_mut()
        .map(|destination| (&mut destination.service_url, &mut destination.credentials));
    for (service_url, credentials) in named.chain([own]) {
        if let Ok(url) = service_url.parse::<ServiceUrl>() {
            *service_url = origin(&url, api.name.namespace()) + &url.base_path;
        }
        if let Some(OAuth2 { token_url, .. }) = &mut credentials.oauth2
            && let Ok(url) = ServiceUrl::before_query(token_url)
            && let Some(rest) = token_url
                .split_once("://")
                .and_then(|(_, r)| r.strip_prefix(url.authority.as_str()))
        {
            *token_url = origin(&url, api.name.namespace()) + rest;
        }
    }
}

/// A host with no dot is a Service in the Api's namespace, not in the gateway's.
fn origin(url: &ServiceUrl, namespace: &str) -> String {
    let (scheme, host) = (if url.tls { "https" } else { "http" }, url.host());
    let is_service = !host.contains('.')
        && !host.eq_ignore_ascii_case("localhost")
        && host.parse::<IpAddr>().is_err();
    let authority = match url.authority.as_str() {
        bare if is_service => bare.replacen(host, &format!("{host}.{namespace}.svc"), 1),
        other => other.to_owned(),
    };
    format!("{scheme}://{authority}")
}

fn check(api: &ApiEntry) -> Result<(), FieldError> {
    for destination in api.destinations() {
        let within =
            |FieldError { field, remedy }| FieldError::new(destination.field(&field), remedy);
        let url = destination
            .service_url
            .parse()
            .map_err(|why| FieldError::new(destination.field("serviceUrl"), why))?;
        check_tls(&destination.backend, &url).map_err(within)?;
        let credentials = &destination.backend.credentials;
        let trust = credentials.oauth2.as_ref().and_then(|grant| grant.ca_bundle.as_deref());
        let checked = credentials.check(&url).and(check_bundle("oauth2.caBundle", trust));
        checked.map_err(|invalid| within(invalid.within("credentials")))?;
    }
    let mut seen = BTreeMap::new();
    for (at, operation) in api.operations.iter().enumerate() {
        let field = |name| format!("operations[{at}].{name}");
        let template = operation.url_template.parse::<Template>();
        let template = template.map_err(|why| FieldError::new(field("urlTemplate"), why))?;
        if let Some(first) = seen.insert((&operation.method, template), &operation.name) {
            let remedy = format!("operation {first} matches the same calls; remove one");
            return Err(FieldError::new(field("urlTemplate"), remedy));
        }
    }
    ApiChains::build(api).map(drop)
}

fn check_tls(backend: &Backend, url: &ServiceUrl) -> Result<(), FieldError> {
    if !url.tls && (backend.ca_bundle.is_some() || backend.server_name.is_some()) {
        let field = if backend.ca_bundle.is_some() { "caBundle" } else { "serverName" };
        return Err(FieldError::new(field, "use an https serviceUrl, or remove this"));
    }
    let server_name = backend.server_name.as_deref().unwrap_or(url.host());
    if url.tls && ServerName::try_from(server_name).is_err() {
        return Err(FieldError::new(
            "serverName",
            "give the DNS name in the backend's certificate",
        ));
    }
    check_bundle("caBundle", backend.ca_bundle.as_deref())
}

fn check_bundle(field: &str, bundle: Option<&str>) -> Result<(), FieldError> {
    if let Some(pem) = bundle {
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten();
        let (usable, _) = rustls::RootCertStore::empty().add_parsable_certificates(certificates);
        if usable == 0 {
            return Err(FieldError::new(field, "give certificates as PEM text, not as base64"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_bare_service_name_means_the_apis_own_namespace() {
        for (written, meant) in [
            ("http://weather:8080/v1/", "http://weather.team.svc:8080/v1"),
            ("https://http", "https://http.team.svc"),
            ("http://weather.other", "http://weather.other"),
            ("http://localhost:1", "http://localhost:1"),
            ("http://[::1]:1", "http://[::1]:1"),
        ] {
            let credentials_json =
                json!({"oauth2": {"tokenUrl": "http://login/token/?a=b", "secretName": "s"}});
            let api = json!({
                "name": "team/a", "path": "a", "serviceUrl": written, "timeout": "1s", "subscriptionRequired": true,
                "backends": [{"name": "b", "serviceUrl": written, "credentials": credentials_json}],
            });
            let mut api: ApiEntry = serde_json::from_value(api).unwrap();
            qualify_all(&mut api);
            assert_eq!([&api.service_url, &api.backends[0].service_url], [meant, meant]);
            let grant = api.backends[0].credentials.oauth2.as_ref().unwrap();
            assert_eq!(grant.token_url, "http://login.team.svc/token/?a=b");
        }
    }
}
