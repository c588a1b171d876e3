use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use http::HeaderName;
use keygate_core::header::host_name;
use keygate_core::path::{lenient_path, without_parameters};
use keygate_core::{Name, Path, ServiceUrl};
use keygate_policy::ApiOutline;
use keygate_policy::spec::Policies;
use smol_str::SmolStr;

use crate::denial::Denial;
use crate::entry::{ApiEntry, Entry, ProductEntry};
use crate::released::entries::{self as released, converted};
use crate::released::policy::Policies as ReleasedPolicies;

/// A snapshot's Apis, Products and global policies: everything but the subscriptions.
#[derive(Default)]
pub struct Catalog {
    pub(crate) source: Vec<Entry>,
    global: Arc<Policies>,
    released_global: OnceLock<ReleasedPolicies>,
    apis: Vec<Api>,
    products: Vec<Product>,
    by_host: HashMap<String, Paths>,
    /// For wildcard hosts, by what follows the `*`.
    by_domain: HashMap<String, Paths>,
    any_host: Paths,
}

pub struct Api {
    /// The Api's position in [`Catalog::apis`].
    pub index: usize,
    pub definition: Arc<ApiEntry>,
    /// `definition` as the released type, which lacks some fields.
    pub entry: Arc<released::ApiEntry>,
    /// `None` if the Api is broken.
    pub(crate) key_header: Option<HeaderName>,
    pub(crate) outline: Arc<ApiOutline>,
    /// The operations' positions, most specific first.
    pub(crate) by_specificity: Vec<usize>,
    /// Whether any operation names a query field.
    pub(crate) reads_query: bool,
    /// The Products that contain the Api, in order of name, with their positions in
    /// [`Catalog::products`].
    pub(crate) products: Vec<(Name, usize)>,
}

#[non_exhaustive]
pub struct Product {
    /// The Product's position in [`Catalog::products`].
    pub index: usize,
    pub definition: Arc<ProductEntry>,
    /// `definition` as the released type, which lacks some fields.
    pub entry: Arc<released::ProductEntry>,
}

#[derive(Default)]
struct Paths {
    apis: HashMap<SmolStr, usize>,
    longest: usize,
}

impl Catalog {
    /// An entry that is unchanged since `previous` is neither parsed nor copied again.
    pub(crate) fn new(source: Vec<Entry>, previous: Option<&Self>) -> Self {
        let mut catalog = Self::default();
        for entry in &source {
            match entry {
                Entry::GlobalPolicies(policies) => catalog.global = policies.clone(),
                Entry::Api(api) => {
                    catalog.add_api(api, previous.and_then(|all| all.api(&api.name)))
                }
                Entry::Product(entry) => {
                    let index = catalog.products.len();
                    let known = previous.and_then(|all| all.product(&entry.name));
                    let (definition, entry) = match known.filter(|known| known.definition == *entry)
                    {
                        Some(known) => (known.definition.clone(), known.entry.clone()),
                        None => (entry.clone(), converted(entry.clone())),
                    };
                    catalog.products.push(Product { index, definition, entry });
                }
                Entry::Subscription(_) => {}
            }
        }
        for product in &catalog.products {
            for name in &product.definition.apis {
                if let Ok(at) = catalog.apis.binary_search_by_key(&name, |api| &api.definition.name)
                {
                    catalog.apis[at]
                        .products
                        .push((product.definition.name.clone(), product.index));
                }
            }
        }
        Self { source, ..catalog }
    }

    fn add_api(&mut self, entry: &Arc<ApiEntry>, known: Option<&Api>) {
        let index = self.apis.len();
        if entry.hosts.is_empty() {
            self.any_host.insert(&entry.path, index);
        }
        for host in &entry.hosts {
            let paths = match host.strip_prefix('*') {
                Some(domain) => self.by_domain.entry(domain.into()),
                None => self.by_host.entry(host.clone()),
            };
            paths.or_default().insert(&entry.path, index);
        }
        self.apis.push(match known.filter(|known| known.definition == *entry) {
            Some(known) => known.copy_at(index),
            None => Api::new(index, entry.clone()),
        });
    }

    /// The policies for every call.
    pub fn global(&self) -> &Policies {
        &self.global
    }

    /// [`global`](Self::global) as the released type, which cannot hold every policy.
    pub fn global_policies(&self) -> &ReleasedPolicies {
        self.released_global.get_or_init(|| self.global().clone().into())
    }

    /// In order of name.
    pub fn apis(&self) -> &[Api] {
        &self.apis
    }

    pub fn products(&self) -> &[Product] {
        &self.products
    }

    pub fn api(&self, name: &Name) -> Option<&Api> {
        self.apis.get(self.apis.binary_search_by_key(&name, |api| &api.definition.name).ok()?)
    }

    #[doc(hidden)]
    pub fn product(&self, name: &Name) -> Option<&Product> {
        let at = self.products.binary_search_by_key(&name, |product| &product.definition.name);
        self.products.get(at.ok()?)
    }

    /// Finds the Api for a call. It looks among the Apis that name the host, then under each
    /// wildcard that covers the host, narrowest first, and then among the Apis that name no host.
    pub fn find(&self, host: &str, path: &Path) -> Result<&Api, Denial> {
        let found = self.longest(host, path.as_str()).ok_or(Denial::NoApi)?;
        // A backend that serves two Apis must not read a call to one Api as a call to the other.
        let backends = |api: &Api| {
            let urls = api.definition.destinations().flat_map(|to| to.service_url.parse());
            urls.map(|url: ServiceUrl| url.authority).collect::<Vec<_>>()
        };
        let share_a_backend = |a, b| backends(a).iter().any(|one| backends(b).contains(one));
        let reaches_other_api = |lenient: Option<String>| {
            let other = lenient.and_then(|lenient| self.longest(host, &lenient));
            other.is_some_and(|other| other.index != found.index && share_a_backend(other, found))
        };
        // `;parameters` on the Api's own path are not forwarded, so the path is also checked as the
        // backend gets it.
        let as_forwarded =
            || lenient_path(&format!("/{}{}", found.definition.path, found.rest(path)));
        if let lenient @ Some(_) = lenient_path(path.as_str())
            && (reaches_other_api(lenient) || reaches_other_api(as_forwarded()))
        {
            return Err(Denial::BadPath);
        }
        Ok(found)
    }

    fn longest(&self, host: &str, path: &str) -> Option<&Api> {
        let mut path = lower_case(path);
        if path.as_bytes().contains(&b';') {
            path = path.split('/').map(without_parameters).collect::<Vec<_>>().join("/").into();
        }
        let named = || {
            let host = lower_case(host_name(host));
            // A host has at most 253 characters, and a wildcard stands for at least one.
            let dots = host.match_indices('.').filter(|(at, _)| *at > 0 && host.len() - at < 254);
            let wildcards = dots.filter_map(|(at, _)| self.by_domain.get(&host[at..]));
            self.by_host
                .get(&*host)
                .into_iter()
                .chain(wildcards)
                .find_map(|paths| paths.find(&path))
        };
        let has_hosts = !self.by_host.is_empty() || !self.by_domain.is_empty();
        let named = if has_hosts { named() } else { None };
        self.apis.get(named.or_else(|| self.any_host.find(&path))?)
    }
}

impl Paths {
    fn insert(&mut self, path: &str, api: usize) {
        self.longest = self.longest.max(path.len());
        self.apis.insert(path.to_ascii_lowercase().into(), api);
    }

    /// Tries each prefix that ends on a segment boundary, longest first.
    fn find(&self, path: &str) -> Option<usize> {
        let path = path.strip_prefix('/')?;
        (0..=path.len().min(self.longest))
            .rev()
            .filter(|&end| end == 0 || path.as_bytes().get(end).is_none_or(|byte| *byte == b'/'))
            .find_map(|end| self.apis.get(&path[..end]).copied())
    }
}

impl Api {
    fn new(index: usize, definition: Arc<ApiEntry>) -> Self {
        let outline = Arc::new(definition.outline());
        let is_usable =
            !definition.broken && outline.operations.len() == definition.operations.len();
        let mut by_specificity = Vec::from_iter(0..outline.operations.len());
        // For one template, a named method comes before `*`.
        by_specificity.sort_by_key(|at| {
            (&outline.operations[*at].template, definition.operations[*at].method == "*")
        });
        Self {
            index,
            entry: converted(definition.clone()),
            key_header: outline.key_header.clone().filter(|_| is_usable),
            reads_query: outline.operations.iter().any(|operation| operation.template.has_query()),
            products: Vec::new(),
            definition,
            outline,
            by_specificity,
        }
    }

    /// A copy of the Api for a new catalog, which fills in the Products later.
    fn copy_at(&self, index: usize) -> Self {
        Self {
            index,
            definition: self.definition.clone(),
            entry: self.entry.clone(),
            key_header: self.key_header.clone(),
            outline: self.outline.clone(),
            by_specificity: self.by_specificity.clone(),
            reads_query: self.reads_query,
            products: Vec::new(),
        }
    }

    /// What policies may know about the Api.
    #[doc(hidden)]
    pub fn outline(&self) -> &Arc<ApiOutline> {
        &self.outline
    }

    /// What follows the Api's own path in `path`: empty, or starting with a slash.
    pub fn rest<'p>(&self, path: &'p Path) -> &'p str {
        self.definition.after_own_path(path.as_str())
    }

    /// What the backend gets after its own base path: [`rest`](Self::rest), but with repeated
    /// slashes if the Api keeps them.
    pub fn forwarded<'p>(&self, path: &'p Path) -> &'p str {
        self.forwarded_to(None, path)
    }

    /// Like [`forwarded`](Self::forwarded), for the backend at this position in `backends`.
    #[doc(hidden)]
    pub fn forwarded_to<'p>(&self, backend: Option<usize>, path: &'p Path) -> &'p str {
        self.definition.forwarded_path(backend, path)
    }
}

fn lower_case(text: &str) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Cow::Owned(text.to_ascii_lowercase())
    } else {
        Cow::Borrowed(text)
    }
}
