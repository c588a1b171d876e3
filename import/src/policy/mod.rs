//! Translates Azure's policy documents into steps in keygate's terms.
//!
//! This file walks a document, and hands each policy to the file that is named after the policy. A
//! policy that cannot be translated becomes an error of its section, and the other policies are
//! still translated.

mod attributes;
mod authentication;
mod backend;
mod backend_entity;
mod backend_url;
mod body;
mod cache;
mod checks;
mod choose;
mod content_rule;
mod cors;
mod credential;
mod filter;
mod jwt;
mod limit;
mod logging;
mod named_values;
mod origins;
mod resources;
mod response;
mod retry;
mod rewrite;
mod send_request;
mod set_value;
mod step;
mod target;
mod translation;
mod validate_content;

use std::collections::BTreeSet;

pub(crate) use self::backend::DEFAULT_TIMEOUT;
pub(crate) use self::content_rule::{Check, RequestDefinition};
pub(crate) use self::credential::{Credential, Secret, Slot};
pub(crate) use self::limit::period;
pub(crate) use self::origins::Cors;
pub(crate) use self::resources::SharedResources;
pub(crate) use self::step::{
    Action, Condition, Forwarding, Need, Policy, Section, Stage, Step, overlap, refusal,
};
pub(crate) use self::target::{Member, Target};
pub(crate) use self::translation::Example;
use self::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::TranslationContext;
use crate::export::Source;
use crate::finding::{Finding, Location, code_span};
use crate::secrecy;
use crate::xml::{self, Element};

const MAX_FRAGMENT_DEPTH: usize = 8;
const MAX_BRANCH_DEPTH: usize = 16;
/// The limit on policies in one document. A fragment's policies count each time that the fragment
/// is included.
const MAX_POLICIES: usize = 2_000;
/// These log, or save the backend work, and have no equivalent.
const IGNORED_POLICIES: [&str; 9] = [
    "cache-store-value",
    "cache-remove-value",
    "azure-openai-semantic-cache-lookup",
    "azure-openai-semantic-cache-store",
    "llm-semantic-cache-lookup",
    "llm-semantic-cache-store",
    "log-to-eventhub",
    "azure-openai-emit-token-metric",
    "llm-emit-token-metric",
];

/// Translates the policy document of one scope, and adds the variables that the document sets to
/// `context`.
pub(crate) fn translate<'a>(
    source: Option<&Source>,
    scope: &'static str,
    resources: &'a SharedResources,
    context: &mut TranslationContext<'a>,
    examples: &'a [Vec<Example>],
) -> Policy {
    let inherited = |stage| {
        let forward =
            Step::new(Action::Forward(Forwarding::once(DEFAULT_TIMEOUT)), &Location::default());
        let after =
            Vec::from_iter((scope == "global" && stage == Stage::Backend).then_some(forward));
        Section { has_base: true, after, ..Section::default() }
    };
    let mut policy = Policy(Stage::ALL.map(inherited));
    let Some(source) = source else { return policy };
    let root = match read(source, "policies").and_then(|root| sections_only(root, source)) {
        Ok(root) => root,
        Err(error) => {
            policy.0.iter_mut().for_each(|section| section.errors.push(error.clone()));
            return policy;
        }
    };
    let (section, when, reads, fragments) = Default::default();
    let (stage, location) = (Stage::Inbound, source.location.clone());
    let mut translation = Translation {
        resources,
        context: context.clone(),
        scope,
        examples,
        stage,
        section,
        when,
        location,
        reads,
        branches: 0,
        fragments,
        policy_count: 0,
        errors: Vec::new(),
        for_outbound: Vec::new(),
    };
    for stage in Stage::ALL {
        let Some(element) = root.named(stage.name()).next() else { continue };
        translation.stage = stage;
        translation.context.has_response = matches!(stage, Stage::Outbound | Stage::OnError);
        translation.context.has_error = stage == Stage::OnError;
        translation.context.may_have_no_key |= stage == Stage::OnError;
        translation.context.always_set.clear();
        translation.translate_children(element, source);
        let mut section = std::mem::take(&mut translation.section);
        // Nothing runs after an unconditional response, not even the policies of wider scopes.
        if let Some(at) = section.before.iter().position(Step::always_responds) {
            section.after = section.before.drain(..).take(at + 1).collect();
            section.has_base = false;
        }
        policy.0[stage as usize] = section;
    }
    policy.0[Stage::Outbound as usize].after.splice(..0, translation.for_outbound);
    context.variables = translation.context.variables;
    policy
}

fn location_of(element: &Element, source: &Source) -> Location {
    source.location.on_line(if source.is_embedded { source.location.line } else { element.line })
}

fn read(source: &Source, root: &str) -> PolicyResult<Element> {
    let text =
        source.text.as_ref().map_err(|reason| Finding::unreadable(reason, &source.location))?;
    match xml::parse(text) {
        Ok(element) if element.name == root => Ok(element),
        Ok(_) => Err(Finding::unreadable(
            &format!("it does not start with `<{root}>`"),
            &source.location,
        )),
        Err((line, reason)) => Err(Finding::unreadable(
            reason,
            &location_of(&Element { line, ..Element::default() }, source),
        )),
    }
}

fn sections_only(root: Element, source: &Source) -> PolicyResult<Element> {
    let sections =
        Stage::ALL.iter().filter(|stage| root.named(stage.name()).next().is_some()).count();
    let has_attributes = root.children.iter().any(|section| !section.attributes.is_empty());
    match sections == root.children.len() && root.text.trim().is_empty() && !has_attributes {
        true => Ok(root),
        false => Err(Finding::unreadable(
            "it has a section twice or with attributes, or something outside its sections",
            &source.location,
        )),
    }
}

impl Translation<'_> {
    /// Translates the policies inside `parent`.
    fn translate_children(&mut self, parent: &Element, source: &Source) {
        if !parent.text.trim().is_empty() {
            let error = policy_error(
                parent,
                "has text among its policies",
                "Write that as policies, and import again.",
            );
            self.section.errors.push(error.at(&location_of(parent, source)));
        }
        for policy in &parent.children {
            self.policy_count += 1;
            let location = location_of(policy, source);
            if self.policy_count > MAX_POLICIES {
                let error = Finding::new(
                    format!("There are over {MAX_POLICIES} policies, with the fragments."),
                    "Split the API.",
                );
                return self.section.errors.push(error.at(&source.location));
            }
            self.location = location.clone();
            self.reads.clear();
            let outer = std::mem::take(&mut self.errors);
            self.translate_policy(policy, source).unwrap_or_else(|error| self.report(error));
            self.location = location;
            self.file_errors(policy);
            self.errors = outer;
        }
    }

    /// Moves the errors of a finished policy to its section, and says where its values came from.
    fn file_errors(&mut self, policy: &Element) {
        if self.errors.is_empty() {
            return;
        }
        if matches!(&*policy.name, "trace" | "emit-metric" | "cache-lookup" | "cache-store") {
            let why = self.errors.remove(0).message.replacen(translation::ANY_POLICY, "It", 1);
            return self.note(format!("`{}` is left out. {why}", policy.name));
        }
        let (named_values, texts) = (&self.resources.named_values, own_texts(policy));
        let is_template =
            |own: &Element| own.attribute("template").is_some() && own.name == "set-body";
        if !is_template(policy) && !policy.children.iter().any(is_template) {
            texts
                .iter()
                .filter_map(|text| named_values.substitute(text, false).err())
                .for_each(|error| self.report(error));
        }
        for error in std::mem::take(&mut self.errors) {
            let origins = BTreeSet::from_iter(
                texts.iter().flat_map(|text| named_values.origins(text, &error.message)),
            );
            let message = match error.message.strip_prefix(translation::ANY_POLICY) {
                Some(rest) => code_span(&policy.name) + rest,
                None => error.message.clone(),
            };
            let (remedy, original) =
                (String::from_iter(origins) + &error.remedy, secrecy::redacted_xml(policy));
            self.section.errors.push(Finding {
                message,
                remedy,
                original,
                ..error.at(&self.location)
            });
        }
    }

    fn translate_policy(&mut self, policy: &Element, source: &Source) -> PolicyResult {
        use Stage::{Backend, Inbound, OnError, Outbound};
        match (policy.name.as_str(), self.stage) {
            ("base", _) => self.base(policy),
            (name, _) if IGNORED_POLICIES.contains(&name) => {
                self.note(format!("{} is left out.", code_span(name)));
                Ok(())
            }
            ("include-fragment", _) => self.include_fragment(policy),
            ("choose", _) if self.when.len() < MAX_BRANCH_DEPTH => {
                self.choose(policy, |this, branch| this.translate_children(branch, source))
            }
            ("limit-concurrency", Inbound | Backend) => {
                let limit = self.limit_concurrency(policy);
                self.translate_children(policy, source);
                limit
            }
            ("retry", Backend) => self.retry(policy),
            ("forward-request", Backend) => self.forward_request(policy),
            ("set-header", _) => self.set_header(policy),
            ("set-variable", _) => self.set_variable(policy),
            ("set-body", _) => self.set_body(policy),
            ("find-and-replace", _) => self.find_and_replace(policy),
            ("return-response", _) => self.return_response(policy),
            ("trace", _) => self.trace(policy),
            ("emit-metric", _) => self.emit_metric(policy),
            ("cache-lookup", _) => self.cache_lookup(policy),
            ("cache-store", _) => self.cache_store(policy),
            ("set-status", Outbound | OnError) => self.set_status(policy),
            ("send-request" | "send-one-way-request", Inbound | Backend | Outbound) => {
                self.send_request(policy)
            }
            ("json-to-xml" | "xml-to-json", Inbound | Outbound) => self.convert_body(policy),
            ("redirect-content-urls", Outbound) => self.redirect_content_urls(policy),
            ("jsonp", Outbound) => self.jsonp(policy),
            ("validate-content", Inbound | Outbound | OnError) => self.validate_content(policy),
            ("set-query-parameter", Inbound | Backend) => self.set_query_parameter(policy),
            ("set-method", Inbound) => self.set_method(policy),
            ("rewrite-uri", Inbound) => self.rewrite_uri(policy),
            ("set-backend-service", Inbound | Backend) => self.set_backend_service(policy),
            (
                "authentication-basic"
                | "authentication-certificate"
                | "authentication-managed-identity",
                Inbound | Backend,
            ) => self.authenticate(policy),
            ("rate-limit" | "quota" | "rate-limit-by-key" | "quota-by-key", Inbound) => {
                self.limit(policy)
            }
            ("llm-token-limit" | "azure-openai-token-limit", Inbound) => self.token_limit(policy),
            ("ip-filter", Inbound) => self.ip_filter(policy),
            ("check-header", Inbound) => self.check_header(policy),
            ("cors", Inbound) => self.cors(policy),
            ("validate-jwt", Inbound) => self.validate_jwt(policy),
            ("validate-azure-ad-token", Inbound) => self.validate_azure_ad_token(policy),
            ("mock-response", Inbound | Outbound | OnError) => self.mock_response(policy),
            (name, stage) => Err(policy_error(
                policy,
                &format!("has no equivalent in `{}`", stage.name()),
                nearest_remedy(name),
            )),
        }
    }

    fn base(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &[], &[]);
        if std::mem::replace(&mut self.section.has_base, true) || !self.when.is_empty() {
            let remedy = "Wider scopes always run first here. Give their policies a `when`.";
            return Err(policy_error(policy, "is conditional, or comes twice", remedy));
        }
        self.section.before = std::mem::take(&mut self.section.after);
        Ok(())
    }

    fn include_fragment(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["fragment-id"], &[]);
        let id = self.required_attribute(policy, "fragment-id")?.to_lowercase();
        let refused = |reason: &str| {
            policy_error(
                policy,
                &format!("names the fragment {}, which {reason}", code_span(&id)),
                "Mend that, and import again.",
            )
        };
        if self.fragments.contains(&id) || self.fragments.len() == MAX_FRAGMENT_DEPTH {
            return Err(refused("includes itself, or lies too deep"));
        }
        let fragment = self.resources.export.fragments.get(&id);
        let source = fragment
            .and_then(|fragment| fragment.policy.as_ref())
            .ok_or_else(|| refused("is not in the export"))?;
        if let Some(error) = fragment.and_then(|fragment| fragment.errors.first()) {
            return Err(error.clone());
        }
        self.policy_count += source.text.as_ref().map_or(0, |text| text.len() / 4096);
        let root = read(source, "fragment")?;
        self.fragments.push(id);
        self.translate_children(&root, source);
        self.fragments.pop();
        Ok(())
    }
}

/// The values of a policy's attributes and texts, without those of the policies that it runs.
fn own_texts(element: &Element) -> Vec<&str> {
    let is_container = matches!(&*element.name, "when" | "otherwise" | "limit-concurrency");
    let inner = element.children.iter().filter(|_| !is_container).flat_map(own_texts);
    element
        .attributes
        .iter()
        .map(|(_, value)| value.as_str())
        .chain([&*element.text])
        .chain(inner)
        .collect()
}

fn nearest_remedy(policy: &str) -> &'static str {
    match policy {
        "xsl-transform" => "Do this in the backend, or build the body with `setBody`.",
        "get-authorization-context" => {
            "Register an application, and use `backend.credentials.oauth2`."
        }
        "cache-lookup-value" => {
            "If it keeps a token, use `backend.credentials.oauth2`. A `sendRequest` has a `cache` of its own."
        }
        "retry" => "Give the backend that it calls a `retry`.",
        "validate-client-certificate" => {
            "Write a `validateClientCertificate`. Its `caBundle` takes the authorities, which no export has."
        }
        _ if policy.starts_with("validate-") => "Have the backend check this.",
        _ => "Do this in the backend, or decide that you can do without it.",
    }
}
