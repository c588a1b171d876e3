//! The report that goes in `README.md`, and the summary for the terminal.

mod entries;
mod markdown;
mod steps;

use std::collections::BTreeSet;

use crate::export::{Estate, Fields};
use crate::finding::{Finding, count};
use crate::manifest::Address;
use crate::options::AzureOptions;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Closed,
    Partial,
    Complete,
}

impl Standing {
    pub(crate) fn word(self) -> &'static str {
        ["closed", "partial", "complete"][self as usize]
    }
}

/// An Api or a Product.
pub(crate) struct Entry {
    pub address: Address,
    pub ids: Vec<String>,
    /// An Api's.
    pub path: Option<String>,
    pub operations: usize,
    pub standing: Standing,
    /// Each with the operation that it closes, if it does not close the whole.
    pub faults: Vec<(Option<String>, Finding)>,
    pub notes: Vec<Finding>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    Kept,
    /// The export has them, and there is nowhere to write them.
    NotWritten,
    Missing,
}

pub(crate) struct SubscriptionRow {
    pub address: Address,
    pub id: String,
    pub scope: String,
    pub state: &'static str,
    pub keys: Keys,
    pub notes: Vec<String>,
}

/// A credential's Secret that was not written.
pub(crate) struct WantedSecret {
    pub address: Address,
    /// Each key, and where its value is.
    pub entries: Vec<(&'static str, String)>,
    pub is_in_the_export: bool,
}

pub(crate) struct Report<'a> {
    options: &'a AzureOptions,
    has_https_only: bool,
    pub apis: Vec<Entry>,
    pub products: Vec<Entry>,
    pub subscriptions: Vec<SubscriptionRow>,
    pub wanted: Vec<WantedSecret>,
    /// How many Secrets were written.
    pub secrets: usize,
    pub global_notes: BTreeSet<Finding>,
    pub left_out: BTreeSet<Finding>,
    pub has_large_files: bool,
}

impl<'a> Report<'a> {
    pub(crate) fn new(options: &'a AzureOptions, estate: &Estate) -> Self {
        let takes_http = |api: &crate::export::Api| {
            api.own.items("protocols").iter().any(|protocol| protocol == "http")
        };
        let (apis, products, subscriptions, wanted, global_notes) = Default::default();
        let (has_https_only, left_out) =
            (!estate.apis.values().all(takes_http), estate.left_out.clone());
        Self {
            options,
            has_https_only,
            apis,
            products,
            subscriptions,
            wanted,
            secrets: 0,
            global_notes,
            left_out,
            has_large_files: false,
        }
    }

    fn with_keys(&self, keys: Keys) -> usize {
        self.subscriptions.iter().filter(|row| row.keys == keys).count()
    }

    fn counts(&self) -> [String; 3] {
        let tally = |entries: &[Entry], kind| {
            let of = |standing: Standing| {
                let number = entries.iter().filter(|entry| entry.standing == standing).count();
                (number > 0).then(|| format!("{number} {}", standing.word()))
            };
            let parts: Vec<_> = [Standing::Complete, Standing::Partial, Standing::Closed]
                .into_iter()
                .filter_map(of)
                .collect();
            format!(
                "{}{}{}",
                count(entries.len(), kind),
                if parts.is_empty() { "" } else { ": " },
                parts.join(", ")
            )
        };
        let subscriptions = format!(
            "{}: {} with the keys from Azure",
            count(self.subscriptions.len(), "Subscription"),
            self.with_keys(Keys::Kept)
        );
        [tally(&self.apis, "Api"), tally(&self.products, "Product"), subscriptions]
    }

    /// Why clients' keys will not work, if some will not.
    fn keys_warning(&self) -> Option<&'static str> {
        if self.with_keys(Keys::NotWritten) > 0 {
            Some(
                "Subscriptions get new keys, so clients' old keys will get 401. The export has \
                 keys: import again with `--secrets-output` and `--force`.",
            )
        } else if self.subscriptions.is_empty() {
            Some(
                "No subscriptions or keys were given, so clients' old keys will get 401. Import \
                 again with `--subscriptions`, `--secrets-output` and `--force`.",
            )
        } else if self.with_keys(Keys::Missing) > 0 && self.with_keys(Keys::Kept) > 0 {
            Some(
                "Some Subscriptions came with no keys, and get new ones. The report's table of \
                 Subscriptions says which: add their keys to `--subscriptions` and import again \
                 with `--force`, or delete their files.",
            )
        } else {
            (self.with_keys(Keys::Missing) > 0).then_some(
                "Subscriptions whose keys were not given get new keys, so their clients' old keys \
                 will get 401. Import again with the keys in `--subscriptions`, and with \
                 `--secrets-output` and `--force`.",
            )
        }
    }

    pub(crate) fn summary(&self) -> String {
        let wanted = (!self.wanted.is_empty()).then(|| {
            format!(
                "{} for backends' credentials still to be made.",
                count(self.wanted.len(), "Secret")
            )
        });
        let left_out = (!self.left_out.is_empty())
            .then(|| format!("{} left out.", count(self.left_out.len(), "thing")));
        let warning = self.keys_warning().map(|warning| warning.replace('`', ""));
        warning
            .into_iter()
            .chain(self.counts())
            .chain(wanted)
            .chain(left_out)
            .collect::<Vec<_>>()
            .join("\n")
    }
}
