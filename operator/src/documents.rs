//! The statuses of ApiDocuments. Documents affect no call, so they stay out of the planner, where
//! parsing a large document would delay revocations.

use std::collections::{BTreeMap, HashSet};

use jiff::Timestamp;
use keygate_crds::v1alpha1::{ApiDocument, ApiDocumentSpec, ApiDocumentStatus};
use keygate_crds::{Condition, name_of};
use keygate_openapi::{Document, ParseError};
use keygate_snapshot::Name;

/// The number of operations in a document, or the reason and message of its error.
pub(crate) type ParseResult = Result<u32, (&'static str, String)>;

/// Parses the document, which can take a second.
pub(crate) fn count_operations(spec: &ApiDocumentSpec) -> ParseResult {
    let document = Document::read(&spec.text, &spec.gzip).map_err(|error| {
        let field = if spec.text.is_empty() { "gzip" } else { "text" };
        let mut message = format!("spec.{field}: {error}");
        message.truncate(message.floor_char_boundary(1024));
        (if error == ParseError::TooLarge { "TooLarge" } else { "InvalidSpec" }, message)
    })?;
    Ok(document.operations().count() as u32)
}

/// An ApiDocument without its text.
pub(crate) struct ObservedDocument {
    pub uid: Option<String>,
    pub version: String,
    pub generation: i64,
    pub parsed: ParseResult,
    pub status: ApiDocumentStatus,
    created: Option<Timestamp>,
    api: Name,
}

#[derive(Default)]
pub(crate) struct Documents {
    pub all: BTreeMap<Name, ObservedDocument>,
    pub apis: HashSet<Name>,
}

impl Documents {
    /// The earlier result for the same generation of this document, if there is one.
    pub(crate) fn cached_result(&self, document: &ApiDocument) -> Option<ParseResult> {
        let (known, metadata) = (self.all.get(&name_of(document))?, &document.metadata);
        let is_same = known.uid == metadata.uid && Some(known.generation) == metadata.generation;
        is_same.then(|| known.parsed.clone())
    }

    pub(crate) fn observe(&mut self, document: ApiDocument, parsed: ParseResult) {
        let (name, metadata) = (name_of(&document), document.metadata);
        let known = ObservedDocument {
            uid: metadata.uid,
            version: metadata.resource_version.unwrap_or_default(),
            generation: metadata.generation.unwrap_or_default(),
            created: metadata.creation_timestamp.map(|time| time.0),
            api: name.sibling(&document.spec.api.name),
            status: document.status.unwrap_or_default(),
            parsed,
        };
        self.all.insert(name, known);
    }

    /// Each document with the status that it should have. If an Api has several documents, the
    /// oldest counts.
    pub(crate) fn statuses(&self, now: Timestamp) -> Vec<(&Name, ApiDocumentStatus)> {
        let mut by_age: Vec<_> = self.all.iter().collect();
        by_age.sort_by_key(|(_, known)| known.created);
        let mut shown = BTreeMap::new();
        let statuses = by_age.into_iter().map(|(name, known)| {
            let (api, first) = (&known.api, *shown.entry(&known.api).or_insert(name));
            let (reason, message) = match &known.parsed {
                Err(error) => error.clone(),
                Ok(_) if first != name => (
                    "DocumentConflict",
                    format!("spec.api: Api {api} has the older ApiDocument {first}; delete one"),
                ),
                Ok(_) if !self.apis.contains(api) => (
                    "ApiNotFound",
                    format!("spec.api: Api {api} does not exist; create it, or correct the name"),
                ),
                Ok(_) => ("Readable", format!("The portal shows it with Api {api}")),
            };
            (name, known.status_with(reason, &message, now))
        });
        statuses.collect()
    }
}

impl ObservedDocument {
    fn status_with(&self, reason: &str, message: &str, now: Timestamp) -> ApiDocumentStatus {
        let condition = |kind: &str, is_true: bool| {
            let earlier = self.status.progress.condition(kind).filter(|c| c.is_true() == is_true);
            let now = Timestamp::from_second(now.as_second()).unwrap_or(now);
            Condition {
                kind: kind.into(),
                status: if is_true { "True" } else { "False" }.into(),
                reason: reason.into(),
                message: message.into(),
                observed_generation: self.generation,
                last_transition_time: earlier.map_or(now, |c| c.last_transition_time),
            }
        };
        let mut status = ApiDocumentStatus::default();
        status.operations = self.parsed.as_ref().ok().copied();
        status.progress.observed_generation = self.generation;
        status.progress.conditions.push(condition(Condition::READY, reason == "Readable"));
        if !matches!(reason, "Readable" | "ApiNotFound") {
            status.progress.conditions.push(condition(Condition::STALLED, true));
        }
        status
    }
}
