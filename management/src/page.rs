//! One page of a list.

use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use crate::call::{Call, query_pairs};
use crate::error::{Error, Result};
use crate::response::Response;

const USUAL_SIZE: usize = 100;
pub(crate) const LARGEST_SIZE: usize = 1000;

pub(crate) struct Page {
    pub skip: usize,
    size: usize,
}

impl Page {
    pub(crate) fn of(call: &Call) -> Result<Self> {
        Self::with_usual_size(call, USUAL_SIZE)
    }

    /// As in Azure, `$top` is the size of a page, and no limit on the whole list.
    pub(crate) fn with_usual_size(call: &Call, usual: usize) -> Result<Self> {
        let number = |name, least: usize| {
            let read = |text: String| text.trim().parse().ok().filter(|number| *number >= least);
            let remedy = || Error::invalid(name, format!("write a whole number, {least} or more"));
            call.query(name).map(|text| read(text).ok_or_else(remedy)).transpose()
        };
        let size = number("$top", 1)?.unwrap_or(usual).min(LARGEST_SIZE);
        Ok(Self { skip: number("$skip", 0)?.unwrap_or(0), size })
    }

    pub(crate) fn respond<T>(
        &self,
        call: &Call,
        all: impl Iterator<Item = T>,
        show: impl Fn(T) -> Value,
    ) -> Response {
        let (mut items, mut count, end) = (Vec::new(), 0, self.skip.saturating_add(self.size));
        for item in all {
            if (self.skip..end).contains(&count) {
                items.push(show(item));
            }
            count += 1;
        }
        let mut page = json!({"count": count});
        page["value"] = items.into();
        if end < count {
            let kept =
                query_pairs(&call.head).filter(|(name, _)| !name.eq_ignore_ascii_case("$skip"));
            let query = Serializer::new(String::new())
                .extend_pairs(kept)
                .append_pair("$skip", &end.to_string())
                .finish();
            page["nextLink"] = format!("{}?{}", call.url(), query.replace('+', "%20")).into();
        }
        Response::ok(page)
    }
}
