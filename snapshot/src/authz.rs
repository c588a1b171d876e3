//! What a gateway can honour when it only checks a call for another proxy. Each error is a sentence
//! for the publisher, which quotes no value from the call.

use std::collections::HashSet;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};
use keygate_core::header::is_per_proxy;
use keygate_policy::{Needs, Scopes, Section};

use crate::entry::ApiEntry;
use crate::identity::IDENTITY_HEADERS;

/// What the caller is told in place of any of these errors.
pub const NEEDS_PROXY: &str = "The API cannot be served through this proxy";

/// A proxy that asks, by the protocol that it speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    EnvoyGrpc,
    EnvoyHttp,
    Nginx,
    Traefik,
}

/// A call as its proxy has reported it, before any policy has run.
pub struct CheckedCall<'a> {
    pub header_names: &'a [HeaderName],
    pub query: Option<&'a str>,
    /// The headers that the proxy's own configuration takes off the request.
    pub removed_by_proxy: &'a [HeaderName],
}

/// What the proxy has to change before it forwards an admitted call.
#[derive(Default)]
#[non_exhaustive]
pub struct Changes {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub removed: Vec<HeaderName>,
    /// As the query spells them.
    pub removed_parameters: Vec<String>,
}

impl Asker {
    pub fn name(self) -> &'static str {
        ["envoy-grpc", "envoy-http", "nginx", "traefik"][self as usize]
    }

    /// The others follow their own configuration, whatever the response says.
    pub fn can_be_told_to_remove_headers(self) -> bool {
        matches!(self, Self::EnvoyGrpc | Self::EnvoyHttp)
    }

    /// Whether it can be told to send a 2xx to the client, where the others would forward the call.
    pub fn can_respond_with_success(self) -> bool {
        self == Self::EnvoyGrpc
    }

    /// Why it cannot be given a 2xx that is meant for its client.
    pub fn would_take_for_consent(self) -> String {
        format!("a policy responds with a 2xx, which {} would take for consent", self.name())
    }

    /// Finds what it could not honour, before any policy runs. `has_origin` is for a browser's call.
    pub fn check_policies(
        self,
        api: &ApiEntry,
        scopes: Scopes,
        has_origin: bool,
    ) -> Result<(), String> {
        let mut unmet = Needs::PROXY;
        if self != Self::EnvoyGrpc {
            unmet = unmet | Needs::CLIENT_CERTIFICATE;
        }
        if has_origin && matches!(self, Self::Nginx | Self::Traefik) {
            unmet = unmet | Needs::CORS;
        }
        if api.llm.is_some() {
            return Err("the Api has llm, and counting tokens takes both bodies".into());
        }
        if api.backend.credentials != Default::default() {
            return Err("the Api has backend.credentials, which no other proxy is given".into());
        }
        if !scopes.needs().has(unmet) {
            return Ok(());
        }
        let mut policies = Section::ALL.into_iter().flat_map(|section| scopes.policies(section));
        let first = policies.find(|policy| policy.needs().has(unmet));
        let name = first.map_or("a policy".into(), |policy| policy.full_name());
        Err(format!("{name} cannot be applied through {}", self.name()))
    }

    /// `headers` and `query` are the call's after its policies, which have set or deleted `edited`.
    pub fn changes<'a>(
        self,
        call: &CheckedCall,
        (headers, query): (&HeaderMap, Option<&str>),
        edited: impl Iterator<Item = &'a HeaderName>,
    ) -> Result<Changes, String> {
        let mut changes = Changes::default();
        // Envoy may have kept a header from the gateway, so it is told to remove even one that was not seen.
        let may_hide = self.can_be_told_to_remove_headers();
        for name in IDENTITY_HEADERS.into_iter().chain(edited) {
            match joined(headers, name) {
                _ if changes.names().any(|known| known == name) => {}
                Some(value) => changes.set.push((name.clone(), value)),
                None if may_hide || call.header_names.contains(name) => {
                    changes.removed.push(name.clone());
                }
                None => {}
            }
        }
        for name in call.header_names {
            let is_gone = !headers.contains_key(name) && !is_per_proxy(name.as_str());
            if is_gone && !changes.removed.contains(name) {
                changes.removed.push(name.clone());
            }
        }
        let would_stay = |name: &&HeaderName| {
            !IDENTITY_HEADERS.contains(name) && !call.removed_by_proxy.contains(name)
        };
        if let Some(name) = changes.removed.iter().find(would_stay).filter(|_| !may_hide) {
            return Err(format!(
                "the backend may not get the header {name}; have {} remove it, and add it to ?removes= in the check's URL",
                self.name()
            ));
        }
        if call.query != query {
            if self != Self::EnvoyGrpc {
                return Err(format!(
                    "the backend may not get the key, and {} cannot take it out of the query; send it in its header",
                    self.name()
                ));
            }
            let kept = HashSet::<&str>::from_iter(parameter_names(query));
            let gone = parameter_names(call.query).filter(|name| !kept.contains(name));
            changes.removed_parameters = gone.map(Into::into).collect();
        }
        Ok(changes)
    }
}

impl Changes {
    fn names(&self) -> impl Iterator<Item = &HeaderName> {
        self.set.iter().map(|(name, _)| name).chain(&self.removed)
    }
}

/// A header's lines as one, since some proxies would copy only the first.
fn joined(headers: &HeaderMap, name: &HeaderName) -> Option<HeaderValue> {
    let lines = headers.get_all(name);
    if lines.iter().nth(1).is_none() {
        return lines.iter().next().cloned();
    }
    let separator: &[u8] = if name == COOKIE { b"; " } else { b", " };
    let lines = Vec::from_iter(lines.iter().map(HeaderValue::as_bytes));
    HeaderValue::from_bytes(&lines.join(separator)).ok()
}

fn parameter_names(query: Option<&str>) -> impl Iterator<Item = &str> {
    let pairs = query.into_iter().flat_map(|query| query.split('&'));
    pairs.map(|pair| pair.split_once('=').map_or(pair, |(name, _)| name))
}
