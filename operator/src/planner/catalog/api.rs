//! Builds and checks one Api's entry, without regard to other objects.

use std::net::IpAddr;
use std::sync::Arc;

use keygate_policy::Requirement;
use keygate_snapshot::current::{ApiEntry, Entry, OAuth2};
use keygate_snapshot::{FieldError, Name, ServiceUrl};

use super::federation::API_SERVERS_AUDIENCE;
use crate::planner::object::ApiObject;
use crate::planner::settings::Settings;
use crate::planner::status::reason::{Readiness, Reason};

/// The entry that an Api or a Product asks for.
pub(super) struct Wanted<E> {
    /// With a `spec_error` it is marked broken. An Api then keeps its route.
    pub entry: Arc<E>,
    pub spec_error: Option<Readiness>,
    /// `None` if every gateway can read the entry.
    pub requirement: Option<Requirement>,
}

pub(super) fn build(name: &Name, object: &ApiObject, settings: &Settings) -> Wanted<ApiEntry> {
    let mut entry = object.spec.entry(name);
    entry.admin = settings.is_admin(name.namespace());
    if settings.qualify_services {
        qualify_all(&mut entry);
    }
    let (checked, entry) = (entry.check(), Arc::new(entry));
    let parse_error = object.parse_error.as_deref();
    let error = spec_error(parse_error, checked.as_ref().err(), Entry::Api(entry.clone()));
    match error.or_else(|| refused_audience(&entry, settings)) {
        None => {
            let requirement = checked.ok().and_then(|chains| entry.requirement(&chains));
            Wanted { entry, spec_error: None, requirement }
        }
        spec_error => Wanted { entry: entry.to_broken().into(), spec_error, requirement: None },
    }
}

/// The error, if any, that makes an Api or a Product respond with 503.
pub(in crate::planner) fn spec_error(
    parse_error: Option<&str>,
    check_error: Option<&FieldError>,
    entry: Entry,
) -> Option<Readiness> {
    let invalid = check_error.map(|error| error.clone().within("spec").to_string());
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

fn refused_audience(api: &ApiEntry, settings: &Settings) -> Option<Readiness> {
    api.destinations().find_map(|to| {
        let audience = &to.backend.credentials.federated()?.audience;
        // The API server itself is asked about any other audience.
        let why = if audience.contains("kubernetes.default") {
            API_SERVERS_AUDIENCE.into()
        } else if settings.federated_audiences.contains(audience) {
            return None;
        } else {
            format!(
                "{audience} is not allowed; have it added to the chart's operator.federatedAudiences, \
                 or give keygate --federated-audience"
            )
        };
        let field = to.field("credentials.oauth2.federated.audience");
        Some(Reason::NotAllowed.because(format!("spec.{field}: {why}. Until then, calls get 503")))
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
