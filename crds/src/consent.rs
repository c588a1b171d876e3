use std::collections::BTreeMap;

use keygate_snapshot::schema::{is_default, rule};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = rule(
    "(self.from == 'Selector') == has(self.selector)",
    "give a selector with from: Selector, and only then",
)))]
pub struct Consent {
    /// Same: this namespace. All: every namespace. Selector: those whose labels match. None: none.
    pub from: From,
    /// Chooses namespaces by their labels. This namespace too must match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<Selector>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum From {
    #[default]
    Same,
    All,
    Selector,
    None,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Selector {
    /// Labels that the namespace must have.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(extend("maxProperties" = 64, "additionalProperties" = {"type": "string", "maxLength": 63}))]
    pub match_labels: BTreeMap<String, String>,
    /// Requirements that must all hold.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 64))]
    pub match_expressions: Vec<Requirement>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = rule(
    "(self.operator in ['In', 'NotIn']) == (has(self.values) && self.values.size() > 0)",
    "give values with In and NotIn, and only then",
)))]
pub struct Requirement {
    /// The label.
    #[schemars(length(min = 1, max = 317))]
    pub key: String,
    /// How the label is tested.
    pub operator: Operator,
    /// The values for In and NotIn.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 1024), inner(length(max = 63)))]
    pub values: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Operator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl Consent {
    /// Whether an object in the namespace `owner` allows objects in the namespace `requester`,
    /// which has `labels`. A selector never matches a namespace whose labels are unknown.
    pub fn allows(
        &self,
        owner: &str,
        requester: &str,
        labels: Option<&BTreeMap<String, String>>,
    ) -> bool {
        match self.from {
            From::Same => owner == requester,
            From::All => true,
            From::Selector => self.selector.as_ref().zip(labels).is_some_and(|(s, l)| s.matches(l)),
            From::None => false,
        }
    }
}

impl Selector {
    fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        let is_met = |requirement: &Requirement| {
            let value = labels.get(&requirement.key);
            let listed = value.is_some_and(|value| requirement.values.contains(value));
            match requirement.operator {
                Operator::In => listed,
                Operator::NotIn => !listed,
                Operator::Exists => value.is_some(),
                Operator::DoesNotExist => value.is_none(),
            }
        };
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(is_met)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selector_means_what_it_does_in_kubernetes() {
        let labels = BTreeMap::from([("tier".to_owned(), "gold".to_owned())]);
        for (selector, allowed) in [
            ("{}", true),
            ("{matchLabels: {tier: gold}}", true),
            ("{matchLabels: {tier: gold, team: a}}", false),
            ("{matchExpressions: [{key: tier, operator: In, values: [gold]}]}", true),
            ("{matchExpressions: [{key: team, operator: In, values: [gold]}]}", false),
            ("{matchExpressions: [{key: tier, operator: NotIn, values: [gold]}]}", false),
            ("{matchExpressions: [{key: team, operator: NotIn, values: [a]}]}", true),
            ("{matchExpressions: [{key: tier, operator: Exists}]}", true),
            ("{matchExpressions: [{key: tier, operator: DoesNotExist}]}", false),
        ] {
            let consent: Consent =
                serde_saphyr::from_str(&format!("{{from: Selector, selector: {selector}}}"))
                    .unwrap();
            assert_eq!(consent.allows("a", "b", Some(&labels)), allowed, "{selector}");
            assert!(!consent.allows("a", "b", None));
        }
    }
}
