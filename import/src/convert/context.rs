//! What every part of one conversion goes by.

use crate::export::Resource;
use crate::options::AzureOptions;
use crate::policy::Library;
use crate::secrecy::{SHORTEST_IN_PROSE, hide_fields};

pub(super) struct Context<'a> {
    pub library: &'a Library<'a>,
    pub options: &'a AzureOptions,
    pub keeps_subscription_ids: bool,
}

impl Context<'_> {
    pub(super) fn prose(&self, own: &Resource, field: &str, most: usize) -> String {
        let text =
            hide_fields(&self.library.known.hide(&own.prose(field, 2 * most)), SHORTEST_IN_PROSE);
        text.chars().take(most).collect()
    }
}
