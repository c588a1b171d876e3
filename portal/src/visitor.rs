//! Someone who has signed in, and what they own and see.

use keygate_crds::v1alpha1::{Portal, Visibility};
use keygate_snapshot::canonical_owner;
use serde::{Deserialize, Serialize};

use crate::seal::digest_of;

/// The space that a 4 KiB cookie has left for groups, in bytes of JSON.
const MAX_TOTAL_GROUP_BYTES: usize = 1800;
const MAX_GROUP_BYTES: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Visitor {
    /// The visitor as a Subscription's owner: `user:` and a digest.
    pub id: String,
    pub name: String,
    /// In lower case. `None` unless the provider has verified the address.
    pub email: Option<String>,
    pub groups: Vec<String>,
}

/// Makes `text` safe to show on one line: control and bidirectional characters become spaces, and
/// the result has at most `bytes`.
pub(crate) fn one_line(text: &str, bytes: usize) -> String {
    let is_invisible =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let line = text.replace(is_invisible, " ");
    let line = line.trim();
    line[..line.floor_char_boundary(bytes)].into()
}

impl Visitor {
    pub(crate) fn new(issuer: &str, subject: &str, name: &str, email: Option<&str>) -> Self {
        let is_email = |text: &&str| text.contains('@') && one_line(text, 254) == **text;
        Self {
            id: format!("user:{}", digest_of(&[issuer, subject], 32)),
            name: one_line(name, 100),
            email: email.filter(is_email).map(str::to_ascii_lowercase),
            groups: Vec::new(),
        }
    }

    /// Keeps as many of `groups` as fit in a cookie, starting with the lowest `rank`.
    pub(crate) fn with_groups<R: Ord>(
        self,
        mut groups: Vec<String>,
        rank: impl Fn(&str) -> R,
    ) -> Self {
        groups.retain(|group| !group.is_empty() && one_line(group, MAX_GROUP_BYTES) == *group);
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

    /// The owner strings that mean this person alone: their ID and their email address.
    pub(crate) fn personal_owners(&self) -> impl Iterator<Item = String> {
        [self.id.clone()].into_iter().chain(self.email.iter().map(|email| format!("email:{email}")))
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
