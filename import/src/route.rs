//! An operation's method and `urlTemplate`, from the forms that other systems allow.

use keygate_snapshot::Template;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const NOT_IN_A_TEMPLATE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
const LONGEST: usize = 1024;

#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub method: String,
    pub template: String,
    /// Whether it matches more calls than the original, which keygate cannot write.
    pub is_widened: bool,
}

fn is_sound(template: &str) -> bool {
    template.len() <= LONGEST && template.parse::<Template>().is_ok()
}

impl Route {
    pub(crate) fn new(method: &str, template: &str) -> Self {
        let method = method.trim().to_uppercase();
        let is_method = method.len() <= 32
            && method.starts_with(|c: char| c.is_ascii_uppercase())
            && method.bytes().all(|byte| byte.is_ascii_uppercase() || b"_-".contains(&byte));
        let template = utf8_percent_encode(template.trim(), NOT_IN_A_TEMPLATE).to_string();
        let (path, query) = template.split_once('?').unwrap_or((&template, ""));
        let mut is_widened = !is_method && method != "*";
        let mut whole = String::new();
        let segments: Vec<_> = path.strip_prefix('/').unwrap_or(path).split('/').collect();
        for (at, segment) in segments.iter().enumerate() {
            let (is_last, is_short) =
                (at + 1 == segments.len(), whole.len() + segment.len() < LONGEST - 16);
            let is_odd = |c| matches!(c, '#' | ';');
            if is_short
                && !segment.contains(is_odd)
                && is_sound(&format!("/{segment}{}", if is_last { "" } else { "/x" }))
            {
                whole.extend(["/", segment]);
                continue;
            }
            is_widened = true;
            if !is_short || segment.contains('*') || segment.chars().all(|c| c == '.') {
                whole.push_str("/*");
                break;
            }
            let plain =
                segment.split(is_odd).next().filter(|plain| is_sound(&format!("/{plain}/x")));
            whole += &plain.map_or(format!("/{{part{at}}}"), |plain| format!("/{plain}"));
        }
        let mut route = Self {
            method: if is_method { method } else { "*".into() },
            template: whole,
            is_widened,
        };
        for field in query.split('&').filter(|field| !field.is_empty()) {
            route.is_widened |= !route.require(field);
        }
        route
    }

    /// Adds a query field such as `city={city}`, if it can.
    pub(crate) fn require(&mut self, field: &str) -> bool {
        let sign = if self.template.contains('?') { '&' } else { '?' };
        let longer =
            format!("{}{sign}{}", self.template, utf8_percent_encode(field, NOT_IN_A_TEMPLATE));
        let fits = !field.contains(['#', '&']) && is_sound(&longer);
        if fits {
            self.template = longer;
        }
        fits
    }

    pub(crate) fn forget(&mut self, field: &str) {
        let Some((path, query)) = self.template.split_once('?') else { return };
        let kept = query.split('&').filter(|own| *own != field).collect::<Vec<_>>().join("&");
        self.template = if kept.is_empty() { path.into() } else { format!("{path}?{kept}") };
    }

    fn parsed(&self) -> Option<Template> {
        self.template.parse().ok()
    }

    pub(crate) fn has_field(&self, name: &str) -> bool {
        let is_it = |own: &[u8]| own.eq_ignore_ascii_case(name.as_bytes());
        self.parsed().is_some_and(|template| template.fields().any(is_it))
    }

    pub(crate) fn parameters(&self) -> Vec<String> {
        let template = self.parsed();
        let names = template.iter().flat_map(Template::parameter_names);
        names.filter(|name| *name != "*").map(Into::into).collect()
    }

    /// False only if no call has the method and the path of both.
    pub(crate) fn may_overlap(&self, other: &Self) -> bool {
        (self.method == other.method || self.method == "*" || other.method == "*")
            && self
                .parsed()
                .zip(other.parsed())
                .is_none_or(|(own, theirs)| own.may_overlap(&theirs))
    }

    /// Equal for two routes that match the same calls.
    pub(crate) fn calls(&self) -> (String, Option<Template>) {
        (self.method.clone(), self.parsed())
    }
}
