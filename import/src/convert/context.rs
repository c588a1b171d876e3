//! The inputs that every part of a conversion shares.

use std::rc::Rc;

use crate::csharp::Estate;
use crate::export::Resource;
use crate::options::AzureOptions;
use crate::policy::SharedResources;
use crate::secrecy::{MIN_SECRET_LENGTH_IN_PROSE, hide_fields};

pub(super) struct ConversionContext<'a> {
    pub resources: &'a SharedResources<'a>,
    pub options: &'a AzureOptions,
    pub estate: Rc<Estate>,
}

impl ConversionContext<'_> {
    pub(super) fn prose(&self, resource: &Resource, field: &str, max_chars: usize) -> String {
        let text = hide_fields(
            &self.resources.known_secrets.hide(&resource.prose(field, 2 * max_chars)),
            MIN_SECRET_LENGTH_IN_PROSE,
        );
        text.chars().take(max_chars).collect()
    }
}
