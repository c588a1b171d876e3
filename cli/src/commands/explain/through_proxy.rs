//! `--authz`: what another proxy would be told of an admitted call.

use keygate_core::header::is_gateway_header;
use keygate_policy::CallState;
use keygate_snapshot::Credential;
use keygate_snapshot::request::{Asker, CheckedCall};
use serde::Serialize;

use super::masking::{header_line, is_for_a_key, masked_query};
use super::question::Question;

pub(super) fn asker(text: &str) -> Result<Asker, &'static str> {
    let all = [Asker::EnvoyGrpc, Asker::EnvoyHttp, Asker::Nginx, Asker::Traefik];
    let found = all.into_iter().find(|asker| asker.name() == text);
    found.ok_or("write envoy-grpc, envoy-http, nginx or traefik")
}

/// What the proxy has to do before it forwards the call.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Instructions {
    proxy: &'static str,
    set_headers: Vec<String>,
    remove_headers: Vec<String>,
    remove_parameters: Vec<String>,
    /// What its configuration has to name.
    note: Option<String>,
}

impl Instructions {
    /// `call` is the state that the inbound policies have left. An error says why it needs a proxy.
    pub(super) fn new(
        asker: Asker,
        question: &Question,
        api: &keygate_snapshot::Api,
        call: &CallState,
    ) -> Result<Self, String> {
        let (names, message) = (&api.definition.key_names, &call.request.message);
        let mut header_names = Vec::from_iter(question.headers.keys().cloned());
        let sent = Credential::read(api, question.headers, question.url.query());
        if question.credential.is_some() && sent == Credential::Absent {
            header_names.extend(names.header_name());
        }
        let query =
            question.url.query().map(|all| masked_query(all, |own| is_for_a_key(own, names)));
        let (header_names, query) = (&header_names[..], query.as_deref());
        let reported = CheckedCall { header_names, query, removed_by_proxy: header_names };
        let edited = message.header_case.iter().map(|(name, _)| name);
        let changes =
            asker.changes(&reported, (&message.headers, call.request.query.as_deref()), edited)?;

        let is_the_policies = |name: &&str| !is_gateway_header(name);
        let copied = changes.set.iter().map(|(name, _)| name.as_str()).filter(is_the_policies);
        let removed = changes.removed.iter().map(|name| name.as_str()).filter(is_the_policies);
        let (copied, removed) = (Vec::from_iter(copied), Vec::from_iter(removed));
        let needs = [
            (asker != Asker::EnvoyGrpc && !copied.is_empty())
                .then(|| format!("has to copy {} to the request", copied.join(", "))),
            (!asker.can_be_told_to_remove_headers() && !removed.is_empty()).then(|| {
                format!("has to remove {0}, and say so with ?removes={0}", removed.join(","))
            }),
        ];
        let needs = Vec::from_iter(needs.into_iter().flatten()).join(". It ");
        Ok(Self {
            proxy: asker.name(),
            set_headers: changes.set.iter().map(|(name, own)| header_line(name, own)).collect(),
            remove_headers: removed.into_iter().map(Into::into).collect(),
            remove_parameters: changes.removed_parameters,
            note: (!needs.is_empty()).then(|| format!("The proxy's configuration {needs}.")),
        })
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let set = self.set_headers.iter().map(|line| format!("set {line}"));
        let removed = self.remove_headers.iter().map(|name| format!("remove {name}"));
        let parameters = self.remove_parameters.iter().map(|own| format!("remove ?{own}"));
        let first = ("Proxy", Some(format!("{} is told to forward the call, and to", self.proxy)));
        let changes = set.chain(removed).chain(parameters).map(|line| ("", Some(line)));
        [first].into_iter().chain(changes).chain([("Note", self.note.clone())])
    }
}
