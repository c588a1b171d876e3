//! The report that goes in `README.md`, and the summary for the terminal.

mod entries;
mod markdown;
mod steps;

use std::collections::BTreeSet;

use crate::export::{Export, Fields};
use crate::finding::{Finding, count};
use crate::manifest::NamespacedName;
use crate::options::AzureOptions;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ImportStatus {
    Closed,
    Partial,
    Complete,
}

impl ImportStatus {
    pub(crate) fn label(self) -> &'static str {
        ["closed", "partial", "complete"][self as usize]
    }
}

/// An Api or a Product.
pub(crate) struct Entry {
    pub object: NamespacedName,
    pub ids: Vec<String>,
    /// The path, if the entry is an Api.
    pub path: Option<String>,
    pub operations: usize,
    pub status: ImportStatus,
    /// Each error, with the operation that it closes. `None` if the error closes the whole Api or
    /// Product.
    pub errors: Vec<(Option<String>, Finding)>,
    pub notes: Vec<Finding>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    Kept,
    /// The export has the keys, but the user gave no `--secrets-output`.
    NotWritten,
    Missing,
}

pub(crate) struct SubscriptionRow {
    pub object: NamespacedName,
    pub id: String,
    pub scope: String,
    pub state: &'static str,
    pub keys: Keys,
    pub notes: Vec<String>,
}

/// A credential's Secret that was not written.
pub(crate) struct MissingSecret {
    pub object: NamespacedName,
    /// Each key of the Secret, and where the user can find its value.
    pub entries: Vec<(&'static str, String)>,
    pub is_in_the_export: bool,
}

/// The audience of the tokens that Entra exchanges.
pub(crate) const ENTRA_AUDIENCE: &str = "api://AzureADTokenExchange";

/// A ServiceAccount that stands in for a managed identity.
pub(crate) struct Account {
    pub object: NamespacedName,
    pub client: String,
    /// Whether its Apis lack the tenant's id or the client's.
    pub has_placeholder: bool,
}

pub(crate) struct Report<'a> {
    options: &'a AzureOptions,
    has_https_only: bool,
    was_private: bool,
    pub accounts: Vec<Account>,
    pub apis: Vec<Entry>,
    pub products: Vec<Entry>,
    pub subscriptions: Vec<SubscriptionRow>,
    pub missing_secrets: Vec<MissingSecret>,
    /// How many Secrets were written.
    pub secrets: usize,
    pub global_notes: BTreeSet<Finding>,
    pub left_out: BTreeSet<Finding>,
    pub has_large_files: bool,
}

impl<'a> Report<'a> {
    pub(crate) fn new(options: &'a AzureOptions, export: &Export) -> Self {
        let takes_http = |api: &crate::export::Api| {
            api.resource.items("protocols").iter().any(|protocol| protocol == "http")
        };
        let (apis, products, subscriptions, missing_secrets, global_notes) = Default::default();
        let (has_https_only, left_out) =
            (!export.apis.values().all(takes_http), export.left_out.clone());
        Self {
            options,
            has_https_only,
            was_private: export.is_private,
            accounts: Vec::new(),
            apis,
            products,
            subscriptions,
            missing_secrets,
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
            let of = |status: ImportStatus| {
                let number = entries.iter().filter(|entry| entry.status == status).count();
                (number > 0).then(|| format!("{number} {}", status.label()))
            };
            let parts: Vec<_> =
                [ImportStatus::Complete, ImportStatus::Partial, ImportStatus::Closed]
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

    /// A warning, if some clients' Azure keys will not work.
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
        let missing_secrets = (!self.missing_secrets.is_empty()).then(|| {
            format!(
                "{} for backends' credentials still to be made.",
                count(self.missing_secrets.len(), "Secret")
            )
        });
        let accounts = (!self.accounts.is_empty()).then(|| {
            format!(
                "{} for managed identities still to be set up in Entra.",
                count(self.accounts.len(), "ServiceAccount")
            )
        });
        let left_out = (!self.left_out.is_empty())
            .then(|| format!("{} left out.", count(self.left_out.len(), "thing")));
        let warning = self.keys_warning().map(|warning| warning.replace('`', ""));
        warning
            .into_iter()
            .chain(self.counts())
            .chain(missing_secrets)
            .chain(accounts)
            .chain(left_out)
            .collect::<Vec<_>>()
            .join("\n")
    }
}
