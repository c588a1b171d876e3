//! One `cors` policy, and how several are merged. Azure uses the first that lists the origin.

use crate::yaml::Yaml;

const MAX_ORIGINS: usize = 128;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Cors {
    pub(super) origins: Vec<String>,
    /// The policy's fields other than `allowedOrigins`.
    pub(super) rights: Yaml,
    /// Whether a call from an unlisted origin ends at this policy.
    pub(super) terminates_unmatched: bool,
    /// Whether Azure ran it after a product's policies.
    pub(super) follows_product: bool,
}

impl Cors {
    pub(crate) fn fields(&self) -> Yaml {
        Yaml::of("allowedOrigins", self.origins.clone()).and(self.rights.clone())
    }

    fn lists(&self, origin: &str) -> bool {
        self.origins.iter().any(|own| own == "*" || own == origin)
    }

    /// Whether putting a product's `cors` before this one would change some origin's rights. Azure's
    /// own developer portal does not count.
    pub(crate) fn has_to_precede(&self, product: &Self) -> bool {
        let is_portal = |origin: &str| {
            origin.ends_with(".developer.azure-api.net")
                || origin.ends_with(".portal.azure-api.net")
        };
        let is_shared =
            |origin: &String| origin == "*" || product.lists(origin) && !is_portal(origin);
        !self.follows_product && self.rights != product.rights && self.origins.iter().any(is_shared)
    }

    /// The fewest policies that have the effect of `all`, in their order.
    pub(crate) fn merged<'a>(all: impl Iterator<Item = &'a Self>) -> Vec<Self> {
        let mut merged = Vec::<Self>::new();
        for next in all {
            let mut own = next.clone();
            own.origins.retain(|origin| !merged.iter().any(|earlier| earlier.lists(origin)));
            match merged.last_mut() {
                _ if own.origins.is_empty() => {}
                Some(last)
                    if last.rights == own.rights
                        && last.origins.len() + own.origins.len() <= MAX_ORIGINS =>
                {
                    last.origins.retain(|_| own.origins != ["*"]);
                    last.origins.extend(own.origins);
                }
                _ => merged.push(own),
            }
            if next.terminates_unmatched {
                break;
            }
        }
        merged
    }
}

/// The origin as browsers send it. `None` if none does.
pub(super) fn as_sent(origin: &str) -> Option<String> {
    let origin = origin.trim_end_matches('/').to_lowercase();
    let (scheme, host) = origin.split_once("://")?;
    let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+.-".contains(c));
    let is_host =
        !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || "-._:[]".contains(c));
    let implied = [("https", ":443"), ("http", ":80")].into_iter().find(|(own, _)| *own == scheme);
    (is_scheme && is_host)
        .then(|| implied.and_then(|(_, port)| origin.strip_suffix(port)).unwrap_or(&origin).into())
}
