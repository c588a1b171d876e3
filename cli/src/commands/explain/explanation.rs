//! The gateway's own routing and access decision, put into words.

use std::fmt;

use http::Method;
use keygate_snapshot::request::Asker;
use keygate_snapshot::{
    Api, Credential, Denial, Holder, KeySlot, Name, Path, Product, Route, Scope, Snapshot, State,
    Template,
};
use serde::Serialize;

use super::preflight;
use super::question::Question;
use super::rehearsal::{AdmittedCall, Ending, Rehearsal};
use crate::closed::is_closed;
use crate::output::plain;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Explanation {
    revision: u64,
    path: Option<String>,
    api: Option<Name>,
    operation: Option<String>,
    subscription: Option<Name>,
    key_slot: Option<KeySlot>,
    /// By the access decision. A policy may still refuse the call.
    pub admitted: bool,
    status: Option<u16>,
    reason: Option<&'static str>,
    message: String,
    context: Option<String>,
    #[serde(flatten)]
    rehearsal: Rehearsal,
}

impl Explanation {
    pub(super) fn new(snapshot: &Snapshot, question: &Question) -> Self {
        let mut explanation = Self { revision: snapshot.revision(), ..Self::default() };
        if let Err((denial, message)) = explanation.follow(snapshot, question) {
            (explanation.status, explanation.reason) =
                (Some(denial.status()), Some(denial.reason()));
            explanation.message = message;
            let api = explanation.api.as_ref().and_then(|name| snapshot.catalog().api(name));
            explanation.rehearsal = Rehearsal::of_refused(snapshot, question, api, denial);
        }
        explanation
    }

    fn follow(&mut self, snapshot: &Snapshot, question: &Question) -> Result<(), (Denial, String)> {
        let Question { method, url, headers, credential, .. } = *question;
        let bare = |denial| (denial, why(denial, None, None));
        let path = Path::normalise(url.path()).ok_or_else(|| bare(Denial::BadPath))?;
        self.path = Some(path.as_str().into());
        if question.asker.is_some() && path.as_str() != url.path() {
            let why = "The path is not in normal form, and the proxy would forward it as it is.";
            return Err((Denial::BadPath, why.into()));
        }
        let api = snapshot.catalog().find(question.host(), &path).map_err(bare)?;
        self.api = Some(api.definition.name.clone());
        let credential = credential.unwrap_or_else(|| Credential::read(api, headers, url.query()));
        let decision = snapshot.decide(api, credential, question.now);
        let product = decision.outcome.ok().and_then(|context| context.product);
        if let Some(is_allowed) = preflight::is_allowed(snapshot, question, api, product, &path) {
            self.note_preflight(is_allowed.map_err(bare)?, question.asker);
            return Ok(());
        }

        let route =
            api.route_with_query(method.as_str(), &path, url.query()).map_err(|denial| {
                let lacking =
                    (denial == Denial::NoOperation).then(|| lacking_query(api, method, &path));
                lacking.flatten().map_or_else(|| bare(denial), |message| (denial, message))
            })?;
        self.operation = route.operation.map(|at| api.definition.operations[at].name.clone());
        self.subscription = decision.holder.map(|holder| holder.subscription.name.clone());
        self.key_slot = decision.holder.map(|holder| holder.slot);
        let context = decision
            .outcome
            .map_err(|denial| (denial, why(denial, Some(route), decision.holder)))?;

        self.admitted = true;
        self.message = match (context.holder, credential) {
            (Some(holder), _) => format!(
                "The subscription is Active, and its scope is {}.",
                holder.subscription.scope
            ),
            (None, Credential::Absent) => "The Api can be called with no key.".into(),
            (None, _) => {
                "The key is not valid here, and onInvalidKey: Ignore treats it as none.".into()
            }
        };
        let product = context.product.map(|product| format!("Product {}", product.definition.name));
        self.context = Some(product.unwrap_or(format!("Api {}", api.definition.name)));
        let holder = decision.holder;
        let call =
            AdmittedCall { snapshot, question, route, path: &path, credential, holder, context };
        self.rehearsal = Rehearsal::of_admitted(&call)
            .map_err(|error| (Denial::BrokenApi, format!("A policy cannot be built: {error}.")))?;
        if let Some(why) = self.rehearsal.needs_proxy.take() {
            self.note_needs_proxy(&why);
            return Ok(());
        }
        match &self.rehearsal.ending {
            Some(ending) if ending.is_refusal() => {
                self.message += " But a policy refuses the call."
            }
            Some(Ending { status: 501, .. }) => {
                if let Some(message) = closing(route, context.product) {
                    self.message = message;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn note_needs_proxy(&mut self, why: &str) {
        (self.admitted, self.status, self.reason) = (false, Some(500), Some("needs_proxy"));
        self.message = format!("Only keygate's own proxy can serve this call: {why}.");
    }

    fn note_preflight(&mut self, is_allowed: bool, asker: Option<Asker>) {
        self.admitted = is_allowed;
        if let (true, Some(asker @ (Asker::Nginx | Asker::Traefik))) = (is_allowed, asker) {
            self.note_needs_proxy(&asker.would_take_for_consent());
        } else if is_allowed {
            let status = if asker == Some(Asker::EnvoyHttp) { 204 } else { 200 };
            self.rehearsal.ending = Some(Ending { status, reason: "preflight" });
            self.message = "It is a CORS preflight, which needs no key.".into();
        } else {
            (self.status, self.reason) = (Some(403), Some("cors"));
            self.message = "A cors policy does not allow this origin, method or header.".into();
        }
    }
}

impl Ending {
    /// Whether the access log has `refused` for it.
    fn is_refusal(&self) -> bool {
        !["returnResponse", "preflight"].contains(&self.reason)
    }
}

/// For a call that fits no operation: the one that it would fit but for its query.
fn lacking_query(api: &Api, method: &Method, path: &Path) -> Option<String> {
    let near = api.definition.operations.iter().find(|operation| {
        let template = operation.url_template.parse::<Template>();
        ["*", method.as_str()].contains(&operation.method.as_str())
            && template
                .is_ok_and(|own| own.fields().next().is_some() && own.matches(api.rest(path)))
    })?;
    Some(format!(
        "The operation {} has this method and path, but the call lacks a query parameter that its urlTemplate requires: {}",
        near.name, near.url_template
    ))
}

/// The widest scope of the call that the import has closed, and the remedy.
fn closing(route: Route, product: Option<&Product>) -> Option<String> {
    let (api, product) = (&route.api.definition, product.map(|product| &product.definition));
    let operation = route.operation.and_then(|at| api.operations.get(at));
    let scopes = [
        product.map(|own| (format!("Product {}", own.name), &own.policies)),
        Some((format!("Api {}", api.name), &api.policies)),
        operation.map(|own| (format!("The operation {}", own.name), &own.policies)),
    ];
    let (scope, _) = scopes.into_iter().flatten().find(|(_, policies)| is_closed(policies))?;
    Some(format!(
        "{scope} was closed by the import (see the annotation keygate.dev/import). In its file, the comment \"Closed by the import\" gives the remedy."
    ))
}

fn why(denial: Denial, route: Option<Route>, holder: Option<Holder>) -> String {
    let names = route.map(|route| route.api.definition.key_names.clone()).unwrap_or_default();
    match (denial, holder.map(|holder| &holder.subscription.scope)) {
        (Denial::BadPath, _) => {
            "The path is malformed, or a backend could read it as another.".into()
        }
        (Denial::NoApi, _) => "No Api holds this host and path.".into(),
        (Denial::NoOperation, _) => {
            "The Api lists operations, and none has this method and path.".into()
        }
        (Denial::BrokenApi, _) => {
            "The Api has an error: its status or keygate check says which.".into()
        }
        (Denial::BrokenProduct, _) => {
            "The Product has an error: its status or keygate check says which.".into()
        }
        (Denial::MissingKey, _) => format!(
            "It needs a key, in the header {} or the query parameter {}.",
            names.header, names.query
        ),
        (Denial::MalformedKey, _) => {
            "The key is empty or malformed, or is repeated with values that disagree.".into()
        }
        (Denial::UnknownKey, _) => {
            "No subscription has this key. It may have been replaced, or its Subscription deleted."
                .into()
        }
        (Denial::Inactive(State::Expired), _) => "The subscription has expired.".into(),
        (Denial::Inactive(state), _) => {
            format!("The subscription is {state}: its status says why.")
        }
        (Denial::OutOfScope, Some(scope @ Scope::Product(_))) => {
            format!("The subscription is to {scope}, which does not contain this Api.")
        }
        (Denial::OutOfScope, _) => "The subscription is to another Api.".into(),
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decision = match self.status.zip(self.reason) {
            Some((status, reason)) => format!("refused with {status} ({reason})"),
            None => match &self.rehearsal.ending {
                Some(ending) if ending.is_refusal() => format!("refused with {ending}"),
                Some(ending) => format!("admitted, and then answered with {ending}"),
                None => "admitted".into(),
            },
        };
        let status = self.status.or(self.rehearsal.ending.as_ref().map(|ending| ending.status));
        let status = self.rehearsal.on_error.as_ref().map(|response| response.status).or(status);
        let status = status.map_or_else(|| self.rehearsal.status_if_sent(), |own| own.to_string());
        let status = match self.rehearsal.depends_on_call_out {
            true => format!("{status}, unless a call-out's response leads to another"),
            false => status,
        };
        let key = self.subscription.as_ref().zip(self.key_slot);
        let rows = [
            ("Decision", Some(decision)),
            ("Why", Some(self.message.clone())),
            ("Status", Some(status)),
            ("Path", self.path.clone()),
            ("Api", self.api.as_ref().map(Name::to_string)),
            ("Operation", self.operation.clone()),
            (
                "Key",
                key.map(|(name, slot)| format!("the {} key of Subscription {name}", slot.as_str())),
            ),
            ("Context", self.context.clone()),
        ];
        for (label, text) in rows.into_iter().chain(self.rehearsal.rows()) {
            text.map_or(Ok(()), |text| writeln!(f, "{label:11}{}", plain(&text)))?;
        }
        write!(f, "{:11}{}", "Revision", self.revision)
    }
}
