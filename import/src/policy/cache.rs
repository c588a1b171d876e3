//! `cache-lookup` and `cache-store`. An operation that has both gets one `cache`. A cache changes
//! only how fresh a response is, so one that cannot be translated is left out.

use super::step::{Action, CacheLookup};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::xml::Element;

impl Translation<'_> {
    pub(super) fn cache_lookup(&mut self, policy: &Element) -> PolicyResult {
        let flags = [
            "vary-by-developer",
            "vary-by-developer-groups",
            "allow-private-response-caching",
            "must-revalidate",
        ];
        let children = ["vary-by-header", "vary-by-query-parameter"];
        self.allow_only(
            policy,
            &[&flags[..], &["downstream-caching-type", "caching-type"]].concat(),
            &children,
        );
        self.refuse_in_product(policy)?;
        let mut headers = self.constants(policy, "vary-by-header");
        if self.flag(policy, flags[2])? == Some(true)
            && !headers.iter().any(|own| own.eq_ignore_ascii_case("authorization"))
        {
            headers.push("Authorization".into());
        }
        let is_personal = self.flag(policy, flags[0])? == Some(true)
            || self.flag(policy, flags[1])? == Some(true);
        let by = match self.context.products {
            _ if is_personal => "Subscription",
            [] if self.context.may_have_no_key => "Api",
            _ => "Product",
        };
        let kinds = ["none", "private", "public"];
        let downstream =
            self.choice(policy, "downstream-caching-type", &kinds)?.filter(|at| *at > 0);
        let revalidation =
            if self.flag(policy, flags[3])? == Some(false) { "" } else { ", must-revalidate" };
        self.note("Each pod has its own cache, which goes by the whole query, and keeps nothing that the backend marks private.");
        let directives = downstream.map(|at| format!("{}{revalidation}", kinds[at]));
        self.push(Action::CacheLookup(CacheLookup { by, headers, directives }), Vec::new())
    }

    pub(super) fn cache_store(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["duration", "cache-response"], &[]);
        self.refuse_in_product(policy)?;
        match self.number(policy, "duration")? {
            Some(seconds @ 1..) if self.when.is_empty() => {
                self.push(Action::CacheStore(seconds), Vec::new())
            }
            _ => Err(policy_error(policy, "is conditional, or has no `duration`", "")),
        }
    }
}
