//! Azure's policy documents, as steps in keygate's terms.
//!
//! This file walks a document, and hands each policy to the file that is named after it. What
//! cannot be carried becomes a fault of its section, and the rest is translated even so.

mod answer;
mod authentication;
mod backend;
mod choose;
mod cors;
mod credential;
mod filter;
mod jwt;
mod library;
mod limit;
mod named_values;
mod origins;
mod rewrite;
mod set_value;
mod step;
mod target;
mod translation;

pub(crate) use self::backend::USUAL_TIMEOUT;
pub(crate) use self::credential::{Credential, Secret, Slot};
pub(crate) use self::library::Library;
pub(crate) use self::limit::period;
pub(crate) use self::origins::Cors;
pub(crate) use self::step::{Action, Condition, Policy, Section, Stage, Step, overlap, refusal};
pub(crate) use self::target::Target;
pub(crate) use self::translation::Example;
use self::translation::{Carried, Translation, cannot};
use crate::csharp::Setting;
use crate::export::Source;
use crate::finding::{Finding, Place, code};
use crate::secrecy;
use crate::xml::{self, Element};

const DEEPEST_FRAGMENT: usize = 8;
const DEEPEST_BRANCH: usize = 16;
/// Policies in one document, counting a fragment's each time that it is included.
const MOST_POLICIES: usize = 2_000;
const LEFT_OUT: [&str; 13] = [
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

/// Translates the policy of one scope. `setting` gains the variables that it sets.
pub(crate) fn translate<'a>(
    source: Option<&Source>,
    scope: &'static str,
    library: &'a Library,
    setting: &mut Setting<'a>,
    examples: &'a [Vec<Example>],
) -> Policy {
    let inherited = |stage| {
        let forward = Step::new(Action::Forward(USUAL_TIMEOUT), &Place::default());
        let after =
            Vec::from_iter((scope == "global" && stage == Stage::Backend).then_some(forward));
        Section { has_base: true, after, ..Section::default() }
    };
    let mut policy = Policy(Stage::ALL.map(inherited));
    let Some(source) = source else { return policy };
    let root = match read(source, "policies").and_then(|root| sections_only(root, source)) {
        Ok(root) => root,
        Err(fault) => {
            policy.0.iter_mut().for_each(|section| section.faults.push(fault.clone()));
            return policy;
        }
    };
    let (section, when, reads, fragments) = Default::default();
    let (stage, place) = (Stage::Inbound, source.place.clone());
    let mut translation = Translation {
        library,
        setting: setting.clone(),
        scope,
        examples,
        stage,
        section,
        when,
        place,
        reads,
        branches: 0,
        fragments,
        work: 0,
    };
    for stage in Stage::ALL {
        let Some(element) = root.named(stage.name()).next() else { continue };
        (translation.stage, translation.setting.is_outbound) = (stage, stage == Stage::Outbound);
        translation.setting.surely_set.clear();
        translation.all(element, source);
        let mut section = std::mem::take(&mut translation.section);
        // Nothing after an answer runs, the wider scopes included.
        if let Some(at) = section.before.iter().position(Step::always_answers) {
            section.after = section.before.drain(..).take(at + 1).collect();
            section.has_base = false;
        }
        policy.0[stage as usize] = section;
    }
    setting.variables = translation.setting.variables;
    policy
}

fn place_of(element: &Element, source: &Source) -> Place {
    source.place.on_line(if source.is_embedded { source.place.line } else { element.line })
}

fn read(source: &Source, root: &str) -> Carried<Element> {
    let text = source.text.as_ref().map_err(|why| Finding::unreadable(why, &source.place))?;
    match xml::parse(text) {
        Ok(element) if element.name == root => Ok(element),
        Ok(_) => {
            Err(Finding::unreadable(&format!("it does not start with `<{root}>`"), &source.place))
        }
        Err((line, why)) => Err(Finding::unreadable(
            why,
            &place_of(&Element { line, ..Element::default() }, source),
        )),
    }
}

fn sections_only(root: Element, source: &Source) -> Carried<Element> {
    let sections =
        Stage::ALL.iter().filter(|stage| root.named(stage.name()).next().is_some()).count();
    match sections == root.children.len() && root.text.trim().is_empty() {
        true => Ok(root),
        false => Err(Finding::unreadable(
            "it has a section twice, or something outside its sections",
            &source.place,
        )),
    }
}

impl Translation<'_> {
    /// Translates what `holder` has in it.
    fn all(&mut self, holder: &Element, source: &Source) {
        if !holder.text.trim().is_empty() {
            let fault = cannot(
                holder,
                "has text among its policies",
                "Write that as policies, and import again.",
            );
            self.section.faults.push(fault.at(&place_of(holder, source)));
        }
        for policy in &holder.children {
            self.work += 1;
            let place = place_of(policy, source);
            if self.work > MOST_POLICIES {
                let fault = Finding::new(
                    format!("There are over {MOST_POLICIES} policies, with the fragments."),
                    "Split the API.",
                );
                return self.section.faults.push(fault.at(&source.place));
            }
            self.place = place.clone();
            self.reads.clear();
            if let Err(fault) = self.one(policy, source) {
                let what = fault.what.replacen(
                    translation::ANY_POLICY,
                    &code(&policy.name),
                    usize::from(fault.what.starts_with(translation::ANY_POLICY)),
                );
                self.section.faults.push(Finding {
                    what,
                    original: secrecy::show(policy),
                    ..fault.at(&place)
                });
            }
        }
    }

    fn one(&mut self, policy: &Element, source: &Source) -> Carried {
        use Stage::{Backend, Inbound, OnError, Outbound};
        match (policy.name.as_str(), self.stage) {
            ("base", _) if self.section.has_base || !self.when.is_empty() => {
                self.section.has_base = true;
                Err(cannot(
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
            (name, _) if LEFT_OUT.contains(&name) => {
                self.note(format!("{} is left out.", code(name)));
                Ok(())
            }
            ("include-fragment", _) => self.include_fragment(policy),
            ("choose", _) if self.when.len() < DEEPEST_BRANCH => {
                self.choose(policy, |this, branch| this.all(branch, source))
            }
            ("retry", Backend) => {
                self.note("`retry` is left out: a call is forwarded once.");
                self.all(policy, source);
                Ok(())
            }
            ("forward-request", _) => self.forward_request(policy),
            (_, OnError) => Err(cannot(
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
            (name, stage) => Err(cannot(
                policy,
                &format!("has no equivalent in `{}`", stage.name()),
                nearest_remedy(name),
            )),
        }
    }

    fn include_fragment(&mut self, policy: &Element) -> Carried {
        let id = self.required(policy, "fragment-id")?.to_lowercase();
        let refused = |why: &str| {
            cannot(
                policy,
                &format!("names the fragment {}, which {why}", code(&id)),
                "Mend that, and import again.",
            )
        };
        if self.fragments.contains(&id) || self.fragments.len() == DEEPEST_FRAGMENT {
            return Err(refused("includes itself, or lies too deep"));
        }
        let fragment = self.library.estate.fragments.get(&id);
        let source = fragment
            .and_then(|own| own.policy.as_ref())
            .ok_or_else(|| refused("is not in the export"))?;
        if let Some(fault) = fragment.and_then(|own| own.faults.first()) {
            return Err(fault.clone());
        }
        self.work += source.text.as_ref().map_or(0, |text| text.len() / 4096);
        let root = read(source, "fragment")?;
        self.fragments.push(id);
        self.all(&root, source);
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
