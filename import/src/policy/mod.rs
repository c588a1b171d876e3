//! Translates Azure's policy documents into steps in keygate's terms.
//!
//! This file walks a document, and hands each policy to the file that is named after the policy. A
//! policy that cannot be translated becomes an error of its section, and the other policies are
//! still translated.

mod authentication;
mod backend;
mod choose;
mod cors;
mod credential;
mod filter;
mod jwt;
mod limit;
mod named_values;
mod origins;
mod resources;
mod response;
mod rewrite;
mod set_value;
mod step;
mod target;
mod translation;

pub(crate) use self::backend::DEFAULT_TIMEOUT;
pub(crate) use self::credential::{Credential, Secret, Slot};
pub(crate) use self::limit::period;
pub(crate) use self::origins::Cors;
pub(crate) use self::resources::SharedResources;
pub(crate) use self::step::{Action, Condition, Policy, Section, Stage, Step, overlap, refusal};
pub(crate) use self::target::Target;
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
const IGNORED_POLICIES: [&str; 13] = [
    "cache-lookup",
    "cache-store",
    "cache-store-value",
    "cache-remove-value",
    "azure-openai-semantic-cache-lookup",
    "azure-openai-semantic-cache-store",
    "llm-semantic-cache-lookup",
    "llm-semantic-cache-store",
    "trace",
    "log-to-eventhub",
    "emit-metric",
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
        let forward = Step::new(Action::Forward(DEFAULT_TIMEOUT), &Location::default());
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
    };
    for stage in Stage::ALL {
        let Some(element) = root.named(stage.name()).next() else { continue };
        (translation.stage, translation.context.is_outbound) = (stage, stage == Stage::Outbound);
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
    match sections == root.children.len() && root.text.trim().is_empty() {
        true => Ok(root),
        false => Err(Finding::unreadable(
            "it has a section twice, or something outside its sections",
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
            if let Err(error) = self.translate_policy(policy, source) {
                let message = error.message.replacen(
                    translation::ANY_POLICY,
                    &code_span(&policy.name),
                    usize::from(error.message.starts_with(translation::ANY_POLICY)),
                );
                self.section.errors.push(Finding {
                    message,
                    original: secrecy::redacted_xml(policy),
                    ..error.at(&location)
                });
            }
        }
    }

    fn translate_policy(&mut self, policy: &Element, source: &Source) -> PolicyResult {
        use Stage::{Backend, Inbound, OnError, Outbound};
        match (policy.name.as_str(), self.stage) {
            ("base", _) if self.section.has_base || !self.when.is_empty() => {
                self.section.has_base = true;
                Err(policy_error(
                    policy,
                    "is conditional, or comes twice",
                    "Wider scopes always run first here. Give their policies a `when`.",
                ))
            }
            ("base", _) => {
                self.section.has_base = true;
                self.section.before = std::mem::take(&mut self.section.after);
                Ok(())
            }
            (name, _) if IGNORED_POLICIES.contains(&name) => {
                self.note(format!("{} is left out.", code_span(name)));
                Ok(())
            }
            ("include-fragment", _) => self.include_fragment(policy),
            ("choose", _) if self.when.len() < MAX_BRANCH_DEPTH => {
                self.choose(policy, |this, branch| this.translate_children(branch, source))
            }
            ("retry", Backend) => {
                self.note("`retry` is left out: a call is forwarded once.");
                self.translate_children(policy, source);
                Ok(())
            }
            ("forward-request", _) => self.forward_request(policy),
            (_, OnError) => Err(policy_error(
                policy,
                "changes the answer to an error",
                "keygate's refusals have Azure's usual bodies. Decide whether clients can take those.",
            )),
            ("set-header", Inbound | Outbound) => self.set_header(policy),
            ("set-variable", Inbound | Outbound) => self.set_variable(policy),
            ("set-query-parameter", Inbound) => self.set_query_parameter(policy),
            ("set-method", Inbound) => self.set_method(policy),
            ("rewrite-uri", Inbound) => self.rewrite_uri(policy),
            ("set-backend-service", Inbound) => self.set_backend_service(policy),
            ("authentication-basic", Inbound) => self.authentication_basic(policy),
            ("authentication-certificate", Inbound) => self.authentication_certificate(policy),
            ("rate-limit" | "quota" | "rate-limit-by-key" | "quota-by-key", Inbound) => {
                self.limit(policy)
            }
            ("ip-filter", Inbound) => self.ip_filter(policy),
            ("check-header", Inbound) => self.check_header(policy),
            ("cors", Inbound) => self.cors(policy),
            ("validate-jwt", Inbound) => self.validate_jwt(policy),
            ("validate-azure-ad-token", Inbound) => self.validate_azure_ad_token(policy),
            ("return-response", Inbound) => self.return_response(policy),
            ("mock-response", Inbound) => self.mock_response(policy),
            (name, stage) => Err(policy_error(
                policy,
                &format!("has no equivalent in `{}`", stage.name()),
                nearest_remedy(name),
            )),
        }
    }

    fn include_fragment(&mut self, policy: &Element) -> PolicyResult {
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

fn nearest_remedy(policy: &str) -> &'static str {
    match policy {
        "set-body"
        | "find-and-replace"
        | "json-to-xml"
        | "xml-to-json"
        | "xsl-transform"
        | "jsonp"
        | "redirect-content-urls" => {
            "keygate does not change bodies. Do this in the backend, or in a small service before it."
        }
        "authentication-managed-identity" | "get-authorization-context" => {
            "Register an application, and use `backend.credentials.oauth2`."
        }
        "send-request" | "send-one-way-request" => {
            "Make that call from the backend. If it fetches a token for the backend, use `backend.credentials.oauth2`."
        }
        "return-response" | "mock-response" => {
            "If the backend need not be called, write an inbound `returnResponse`."
        }
        "validate-client-certificate" => "Check certificates at the proxy before keygate.",
        "limit-concurrency" => "The gateway's `--max-calls-per-api` is the nearest.",
        _ if policy.starts_with("validate-") => "Have the backend check this.",
        _ => "Do this in the backend, or decide that you can do without it.",
    }
}
