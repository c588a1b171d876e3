//! Someone who has signed in, and what they own and see.

use std::collections::BTreeSet;

use keygate_crds::v1alpha1::{Portal, Visibility};
use keygate_snapshot::canonical_owner;
use serde::{Deserialize, Serialize};

use crate::seal::digest_of;
use crate::text::one_line;

/// The space that a 4 KiB cookie has left for groups, in bytes of JSON.
const MAX_TOTAL_GROUP_BYTES: usize = 1800;
const MAX_GROUP_CHARS: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Visitor {
    /// The visitor as a Subscription's owner: `user:` and a digest of their issuer and `sub`.
    pub id: String,
    pub name: String,
    /// In lower case. `None` unless the provider has verified the address.
    pub email: Option<String>,
    pub groups: Vec<String>,
    /// Their [`person_id`], if the portal identifies people by another claim than `sub`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub person: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<MissingClaims>,
    /// The owners whose Subscriptions are linked to `person`. They are looked up for each request.
    #[serde(skip)]
    pub linked_owners: Vec<String>,
}

/// What the provider did not say about a visitor, who may therefore see less than is theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum MissingClaims {
    /// The visitor is in too many groups for a token.
    Groups,
    /// The userinfo could not be had, and the ID token lacks groups or a verified address.
    Userinfo,
}

/// Identifies a person by the value of a claim that outlasts `sub`, such as Entra's `oid`.
#[doc(hidden)]
pub fn person_id(issuer: &str, value: &str) -> String {
    let is_guid = value.len() == 36 && value.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-');
    let value = if is_guid { value.to_ascii_lowercase() } else { value.into() };
    digest_of(&["person", issuer.trim_end_matches('/'), &value], 32)
}

impl Visitor {
    pub(crate) fn new(issuer: &str, subject: &str, name: &str, email: Option<&str>) -> Self {
        let is_email =
            |text: &&str| text.contains('@') && text.len() <= 254 && one_line(text, 254) == **text;
        Self {
            id: format!("user:{}", digest_of(&[issuer, subject], 32)),
            name: one_line(name, 100),
            email: email.filter(is_email).map(str::to_ascii_lowercase),
            groups: Vec::new(),
            person: None,
            missing: Vec::new(),
            linked_owners: Vec::new(),
        }
    }

    /// How an Approval names whoever decided.
    pub(crate) fn signature(&self) -> &str {
        self.email.as_ref().unwrap_or(&self.name)
    }

    /// The owner of this person's next subscription. It stays the same when their `sub` changes, so
    /// their bans and their limits by owner go on.
    pub(crate) fn own_owner(&self) -> &str {
        self.linked_owners.iter().find(|owner| owner.starts_with("user:")).unwrap_or(&self.id)
    }

    /// Keeps as many of `groups` as fit in a cookie, starting with the lowest `rank`.
    pub(crate) fn with_groups<R: Ord>(
        self,
        mut groups: Vec<String>,
        rank: impl Fn(&str) -> R,
    ) -> Self {
        groups.retain(|group| !group.is_empty() && one_line(group, MAX_GROUP_CHARS) == *group);
        groups.sort_by_cached_key(|group| (rank(group), group.clone()));
        groups.dedup();
        let mut budget = MAX_TOTAL_GROUP_BYTES;
        groups.retain(|group| {
            let bytes = group.len() + group.matches(['"', '\\']).count() + 3;
            budget.checked_sub(bytes).map(|left| budget = left).is_some()
        });
        groups.sort();
        Self { groups, ..self }
    }

    /// The owner strings that mean this person alone: their ID, their email address, and the owners
    /// that are linked to them.
    pub(crate) fn personal_owners(&self) -> impl Iterator<Item = String> {
        let by_email = self.email.iter().map(|email| format!("email:{email}"));
        let all = [self.id.clone()].into_iter().chain(by_email).chain(self.linked_owners.clone());
        BTreeSet::from_iter(all).into_iter()
    }

    /// The owner strings of this person and of their groups.
    pub(crate) fn owners(&self) -> impl Iterator<Item = String> {
        self.personal_owners().chain(self.groups.iter().map(|group| format!("group:{group}")))
    }

    pub(crate) fn owns(&self, owner: &str) -> bool {
        let owner = canonical_owner(owner);
        self.owners().any(|own| own == owner)
    }

    pub(crate) fn approves(&self, portal: &Portal) -> bool {
        self.is_in_any(&portal.approvers)
    }

    fn is_in_any(&self, groups: &[String]) -> bool {
        groups.iter().any(|group| self.groups.binary_search(group).is_ok())
    }
}

pub(crate) fn is_visible(portal: &Portal, visitor: Option<&Visitor>) -> bool {
    match portal.visible_to {
        Visibility::Everyone => true,
        Visibility::SignedIn => visitor.is_some(),
        Visibility::Groups => visitor.is_some_and(|visitor| visitor.is_in_any(&portal.groups)),
        _ => false,
    }
}
