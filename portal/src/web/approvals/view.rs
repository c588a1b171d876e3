//! Where an approver is on their page. It is all in the query, and is carried through each decision.
//!
//! A row that they have decided on stays in its place. Otherwise the next row's button would move
//! under their pointer.

use std::sync::Arc;

use keygate_snapshot::Name;

use crate::directory::{Directory, DisplayState, SubscriptionSummary};
use crate::web::request::{PageRequest, link};

/// The fields that choose what is listed.
const POSITION: [&str; 5] = ["q", "state", "requests", "page", "bans"];
const MAX_KEPT_ROWS: usize = 30;

pub(super) struct View {
    pub state: Option<DisplayState>,
    position: [String; 5],
    /// The Subscriptions that they have decided on, oldest decision first.
    decided: Vec<String>,
    /// Those of them that were waiting requests.
    waited: Vec<String>,
    has_lifted_ban: bool,
}

impl View {
    pub(super) fn of(request: &PageRequest) -> Self {
        let names = |field| {
            let mut names: Vec<String> = Vec::new();
            for name in request.query(field).split_whitespace().take(MAX_KEPT_ROWS) {
                names.retain(|earlier| earlier != name);
                names.push(name.into());
            }
            names
        };
        let wanted = request.query("state");
        let is_wanted = |state: &DisplayState| format!("{state:?}").eq_ignore_ascii_case(&wanted);
        Self {
            state: DisplayState::ALL.into_iter().find(is_wanted),
            position: POSITION.map(|field| request.query(field)),
            decided: names("decided"),
            waited: names("waited"),
            has_lifted_ban: !request.query("lifted").is_empty(),
        }
    }

    /// The view after a decision on `summary`, which is as it was before the decision.
    pub(super) fn after_deciding(
        mut self,
        summary: &SubscriptionSummary,
        was_waiting: bool,
    ) -> Self {
        let name = summary.name.name();
        self.decided.retain(|earlier| earlier != name);
        self.decided.push(name.into());
        self.decided.drain(..self.decided.len().saturating_sub(MAX_KEPT_ROWS));
        self.waited.extend(was_waiting.then(|| name.into()));
        self.waited.retain(|name| self.decided.contains(name));
        self
    }

    /// A link to `path` that keeps this view.
    pub(super) fn link(&self, path: &str, more: &[(&str, &str)]) -> String {
        let (decided, waited) = (self.decided.join(" "), self.waited.join(" "));
        let position = POSITION.into_iter().zip(self.position.iter().map(String::as_str));
        let all = position.chain([("decided", &*decided), ("waited", &*waited)]);
        link(path, &all.chain(more.iter().copied()).collect::<Vec<_>>())
    }

    pub(super) fn follows_a_decision(&self) -> bool {
        !self.decided.is_empty() || self.has_lifted_ban
    }

    pub(super) fn last_decided(&self) -> Option<&str> {
        self.decided.last().map(String::as_str)
    }

    pub(super) fn decided<'a>(
        &self,
        directory: &'a Directory,
    ) -> impl Iterator<Item = &'a Arc<SubscriptionSummary>> {
        let get =
            |name: &String| directory.subscriptions.get(&Name::new(directory.namespace(), name));
        self.decided.iter().filter_map(get)
    }

    /// For a row that they have decided on, whether it stays among the waiting requests.
    pub(super) fn list_of(&self, summary: &SubscriptionSummary) -> Option<bool> {
        let has = |names: &[String]| names.iter().any(|name| name == summary.name.name());
        has(&self.decided).then(|| has(&self.waited))
    }
}
