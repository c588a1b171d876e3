//! The three lists of policies that each scope has.

use keygate_core::schema::rules;
use keygate_expression::Section;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::item::Item;
use crate::policies::check_header::ValuesFrom;
use crate::policies::{Inbound, OnError, Outbound};
use crate::table::AnyPolicy;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Policies {
    /// Run on the request, in order, except that limits are counted together after the others. Each
    /// item holds one policy, and perhaps a when.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = rules(&[
        (
            "self.filter(p, has(p.rateLimit) && !has(p.rateLimit.name)).size() < 2",
            "give each rateLimit its own name",
        ),
        (
            "self.filter(p, has(p.quota) && !has(p.quota.name)).size() < 2",
            "give each quota its own name",
        ),
    ])))]
    pub inbound: Vec<Item<Inbound>>,
    /// Run in order on the backend's response. Each item holds one policy, and perhaps a when.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub outbound: Vec<Item<Outbound>>,
    /// Run in order on a refusal or an error that the gateway responds with itself. Each item holds
    /// one policy, and perhaps a when.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub on_error: Vec<Item<OnError>>,
}

/// An item, as `keygate explain` shows it.
#[non_exhaustive]
pub struct Description<'a> {
    /// The policy's kind and its main fields.
    pub summary: String,
    pub when: Option<&'a str>,
    /// What a dry run cannot check.
    pub caveat: Option<&'static str>,
}

/// An entry of a Secret that a policy reads.
pub struct PolicySecret<'a> {
    /// The field that names it, under `policies`.
    pub field: String,
    pub source: &'a ValuesFrom,
}

impl PolicySecret<'_> {
    /// What its policy asks the `Services` for, if it is in this namespace.
    pub fn id(&self, namespace: &str) -> String {
        self.source.id(namespace)
    }
}

impl Policies {
    #[doc(hidden)]
    pub fn secrets(&self) -> impl Iterator<Item = PolicySecret<'_>> {
        self.inbound.iter().enumerate().filter_map(|(at, item)| {
            let Inbound::CheckHeaderFromSecret(policy) = &item.policy else { return None };
            let field = format!("inbound[{at}].checkHeader.valuesFrom");
            Some(PolicySecret { field, source: policy.values_from.as_ref()? })
        })
    }

    /// The names of the lists that may hold a policy of this kind.
    #[doc(hidden)]
    pub fn lists_that_take(kind: &str) -> Vec<&'static str> {
        let lists = Section::ALL.into_iter().zip([Inbound::KINDS, Outbound::KINDS, OnError::KINDS]);
        lists.filter(|(_, kinds)| kinds.contains(&kind)).map(|(list, _)| list.as_str()).collect()
    }

    #[doc(hidden)]
    pub fn describe(&self, section: Section, index: usize) -> Option<Description<'_>> {
        match section {
            Section::Inbound => Some(describe(self.inbound.get(index)?, section)),
            Section::Outbound => Some(describe(self.outbound.get(index)?, section)),
            Section::OnError => Some(describe(self.on_error.get(index)?, section)),
        }
    }
}

fn describe(item: &Item<impl AnyPolicy>, section: Section) -> Description<'_> {
    let info = item.policy.info();
    let fields = &json!(item.policy)[info.kind];
    let shown = info.explained_fields.iter().filter_map(|name| {
        let value = fields.get(name).map(|v| v.as_str().map_or(v.to_string(), Into::into))?;
        Some(if section == Section::Inbound {
            format!(" {name}={value}")
        } else {
            format!(" {value}")
        })
    });
    let summary = std::iter::once(info.kind.to_owned()).chain(shown).collect();
    Description { summary, when: item.when.as_deref(), caveat: info.explained_caveat }
}
