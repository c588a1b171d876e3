//! Everything that can refuse a call before it reaches a backend.

use std::sync::Arc;

use http::header::{HOST, TRANSFER_ENCODING};
use http::{Request, Uri};
use hyper::body::Incoming;
use keygate_snapshot::{Api, Context, Credential, Denial, Path, Route};

use super::{Call, Permit, Refusal, headers};
use crate::config::{ApiPlan, Config, Plans, Served};
use crate::policy::{self, Chain, Exchange};

pub(super) enum Outcome {
    Forward(Admitted),
    Preflight,
}

pub(super) struct Admitted {
    plans: Arc<Plans>,
    place: Place,
    pub api: Arc<ApiPlan>,
    pub permit: Permit,
    pub has_cors: bool,
}

/// Which policies apply, as positions in the plans.
#[derive(Clone, Copy)]
struct Place {
    api: usize,
    product: Option<usize>,
    operation: Option<usize>,
}

impl Place {
    /// Widest scope first.
    fn chains(self, plans: &Plans) -> impl Iterator<Item = &Chain> + Clone {
        let product = self.product.and_then(|product| plans.products[product].as_ref());
        let api = plans.apis[self.api].served.as_ref();
        let operation = api.zip(self.operation).map(|(api, at)| &api.operations[at]);
        let scopes = [
            plans.global.as_ref(),
            product.map(|p| &p.policies),
            api.map(|a| &a.policies),
            operation,
        ];
        scopes.into_iter().flatten()
    }
}

impl Admitted {
    pub(super) fn served(&self) -> &Served {
        self.api.served.as_ref().expect("an Api that is not served admits nothing")
    }

    pub(super) fn chains(&self) -> impl Iterator<Item = &Chain> {
        self.place.chains(&self.plans)
    }
}

impl Call {
    /// On success the request is as the backend is to get it, but for its framing.
    pub(super) async fn admit(
        &mut self,
        request: &mut Request<Incoming>,
    ) -> Result<Outcome, Refusal> {
        let client = self.client.clone();
        let (worker, current) = (&*client.worker, &client.worker.shared.current);
        let loads = current.loads.load(std::sync::atomic::Ordering::Acquire);
        let config = current.config.load_full();
        let address = client.address(request.headers());
        self.record.describe(request, address, config.as_ref().map(|config| &config.snapshot));
        self.check_head(request)?;
        let config = config.ok_or(Refusal::NotReady)?;
        if current.is_too_stale(self.record.started()) {
            return Err(Refusal::Stale);
        }

        let host = headers::host(request).ok_or(Refusal::Malformed)?;
        let uri = std::mem::take(request.uri_mut());
        let host_text = host.to_str().map_err(|_| Refusal::Malformed)?;
        let path = Path::normalise(uri.path()).ok_or(Denial::BadPath)?;
        let api = config.snapshot.catalog().find(host_text, &path).ok_or(Denial::NoApi)?;
        let plan = &config.plans.apis[api.index];
        self.record.routed(plan);

        let credential = Credential::read(api, request.headers(), uri.query());
        let decision = config.snapshot.decide(api, credential, self.record.time());
        self.record.identified(decision.holder);
        let product = decision.outcome.ok().and_then(|context| context.product);
        let place = |route: Option<Route>| Place {
            api: api.index,
            product: product.map(|product| product.index),
            operation: route.and_then(|route| route.operation),
        };
        let chains = |route| place(route).chains(&config.plans);

        let key_header = &api.entry.key_names.header;
        if let Some(method) = policy::preflight_method(request)
            && let Some(cors) = policy::cors(chains(api.route(method, &path).ok()))
        {
            api.route(method, &path)?;
            self.extra =
                cors.preflight(request.headers(), method, key_header).ok_or(Refusal::Cors)?;
            return Ok(Outcome::Preflight);
        }
        let route = api.route(request.method().as_str(), &path);
        let cors = policy::cors(chains(route.ok()));
        if let Some(cors) = &cors {
            self.extra = cors.headers(request.headers());
        }
        let route = route?;
        let served = plan.served.as_ref().filter(|_| config.plans.global.is_some());
        let served = served.ok_or(Denial::BrokenApi)?;
        let scheme = client.scheme(request.headers());
        let context = decision
            .outcome
            .map_err(|denial| Refusal::of_key(denial, scheme, host_text, &api.entry))?;
        self.record.admitted(route.operation, context);

        headers::clean_request(request.headers_mut(), client.is_trusted());
        client.introduce(request.headers_mut(), scheme, host.clone());
        identify(request, &config, served, context)?;
        let mut exchange =
            Exchange::new(request.headers_mut(), uri.query(), address, served, &api.entry);
        if !api.entry.admin {
            exchange.withhold_admin_keys(&config.snapshot, credential, decision.holder);
        }
        let subscription = context.holder.map(|holder| &**holder.subscription);
        let verdict =
            exchange.run(chains(Some(route)), subscription, self.record.time(), worker).await;
        self.record.take_turn(worker.shared.options.limits.calls_per_api)?;
        let (charges, query) = (exchange.charges, exchange.query);
        // A limit that comes before a policy that refuses has counted the call, as if run in order.
        if !charges.is_empty() {
            policy::charge(&charges, &worker.counters, self.record.time(), &mut self.extra).await?;
        }
        verdict?;

        *request.uri_mut() = target(served, api, &path, query.as_deref())?;
        let permit =
            Permit::new(client.worker.clone(), plan.entry.clone(), credential, context, loads);
        let (plans, api, has_cors) = (config.plans.clone(), plan.clone(), cors.is_some());
        Ok(Outcome::Forward(Admitted { plans, place: place(Some(route)), api, permit, has_cors }))
    }

    fn check_head(&self, request: &Request<Incoming>) -> Result<(), Refusal> {
        let limits = &self.client.worker.shared.options.limits;
        let mut codings = request.headers().get_all(TRANSFER_ENCODING).into_iter();
        if request.uri().path_and_query().map_or(0, |url| url.as_str().len()) > limits.url_bytes {
            Err(Refusal::UrlTooLong)
        } else if request.headers().len() > limits.headers {
            Err(Refusal::HeadTooLarge)
        } else if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked")) {
            Err(Refusal::Malformed)
        } else {
            Ok(())
        }
    }
}

/// Tells the backend whose call this is.
fn identify(
    request: &mut Request<Incoming>,
    config: &Config,
    served: &Served,
    context: Context,
) -> Result<(), Refusal> {
    let all = request.headers_mut();
    all.insert(HOST, served.upstream.host.clone());
    all.insert(headers::API, served.name.clone());
    if let Some(product) = context.product {
        let product = config.plans.products[product.index].as_ref().ok_or(Denial::BrokenProduct)?;
        all.insert(headers::PRODUCT, product.name.clone());
    }
    if let Some(holder) = context.holder {
        headers::name_subscription(all, holder.subscription);
    }
    Ok(())
}

/// The path that was routed and authorised, under the backend's base path.
fn target(served: &Served, api: &Api, path: &Path, query: Option<&str>) -> Result<Uri, Refusal> {
    let (base, rest) = (served.base_path.as_str(), api.rest(path));
    let rest = if base.is_empty() && rest.is_empty() { "/" } else { rest };
    let target = match query {
        Some(query) => [base, rest, "?", query].concat(),
        None => [base, rest].concat(),
    };
    Uri::try_from(target).map_err(|_| Refusal::UrlTooLong)
}
