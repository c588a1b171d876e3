//! Takes a request to its handler, and bounds how long it takes.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use keygate_counters::Meter;
use keygate_store::Kind;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use tokio::sync::{Mutex, Semaphore};

use crate::backend::{Backend, Token};
use crate::call::{Call, query_pairs};
use crate::catalog;
use crate::directory::SharedDirectory;
use crate::error::{Error, Result};
use crate::reports::Reports;
use crate::response::Response;
use crate::route::{self, Route};
use crate::subscriptions::{self, Parent};

pub const MAX_BODY_BYTES: usize = 64 * 1024;
const MAX_WRITES: u16 = 512;

pub struct Options {
    pub backend: Arc<dyn Backend>,
    pub directory: SharedDirectory,
    pub meter: Option<Meter>,
    /// How long a call waits before it gets 504.
    pub timeout: Duration,
    /// Whether calls come over TLS.
    pub is_secure: bool,
}

pub struct Service {
    options: Options,
    reports: Reports,
    /// A place for each write that is under way.
    writes: Arc<Semaphore>,
    /// This replica's calls about one subscription take turns. Between replicas, resourceVersions decide.
    turns: ([Mutex<()>; 1024], RandomState),
    requests: Family<[(&'static str, String); 2], Counter>,
}

impl Service {
    pub fn new(options: Options, registry: &mut Registry) -> Arc<Self> {
        let requests = Family::default();
        registry.register(
            "keygate_management_requests",
            "Calls to the management API",
            requests.clone(),
        );
        Arc::new(Self {
            reports: Reports::new(options.meter.clone()),
            writes: Arc::new(Semaphore::new(MAX_WRITES.into())),
            turns: (std::array::from_fn(|_| Mutex::default()), RandomState::new()),
            requests,
            options,
        })
    }

    /// `body` is `None` if it is too large, or has not come whole.
    pub async fn respond(&self, head: Parts, body: Option<Bytes>) -> http::Response<Bytes> {
        let (method, path) = (head.method.clone(), head.uri.path().to_owned());
        let (label, outcome) = match self.accept(head, body) {
            Ok((call, route)) => (route.label(), self.run(call, route).boxed().await),
            Err(error) => ("other", Err(error)),
        };
        let error = outcome.as_ref().err().map(|error| error.message.clone());
        let mut response = outcome.unwrap_or_else(Response::from).into_http();
        let (status, id) = (response.status(), format!("{:032x}", rand::random::<u128>()));
        self.requests
            .get_or_create(&[("route", label.into()), ("status", status.as_str().into())])
            .inc();
        if label != "other" && (!method.is_safe() || status.is_server_error()) {
            tracing::info!(status = status.as_u16(), id, error, "{method} {path}");
        }
        response.headers_mut().extend(
            HeaderValue::try_from(id)
                .ok()
                .map(|id| (http::HeaderName::from_static("x-ms-request-id"), id)),
        );
        response
    }

    /// Resolves once no write is under way.
    pub async fn finish_writes(&self) {
        self.writes.acquire_many(MAX_WRITES.into()).await.ok();
    }

    fn accept(&self, head: Parts, body: Option<Bytes>) -> Result<(Call, Route)> {
        let token = bearer_token(&head).ok_or_else(|| {
            Error::unauthenticated("Send a Kubernetes token, as Authorization: Bearer TOKEN.")
        })?;
        let (place, route) = route::parse(head.uri.path())?;
        if !query_pairs(&head)
            .any(|(name, value)| name.eq_ignore_ascii_case("api-version") && !value.is_empty())
        {
            let remedy = "Add the query parameter api-version, such as api-version=2024-05-01.";
            return Err(Error::new(StatusCode::BAD_REQUEST, "MissingApiVersionParameter", remedy));
        }
        let body = body.ok_or_else(|| {
            let remedy = format!("Send a whole body of at most {MAX_BODY_BYTES} bytes.");
            Error::new(StatusCode::PAYLOAD_TOO_LARGE, "RequestEntityTooLarge", remedy)
        })?;
        let Options { backend, directory, is_secure, .. } = &self.options;
        Ok((
            Call {
                backend: backend.clone(),
                directory: directory.clone(),
                token,
                place,
                head,
                body,
                is_secure: *is_secure,
            },
            route,
        ))
    }

    async fn run(&self, call: Call, route: Route) -> Result<Response> {
        let timeout = self.options.timeout;
        let writes = !call.head.method.is_safe() && !matches!(route, Route::ListSecrets(_));
        let running = async {
            if writes { self.write(call, route).await } else { self.read(&call, &route).await }
        };
        tokio::time::timeout(timeout, running).await.unwrap_or_else(|_| {
            Err(Error::timed_out(match writes {
                true => format!("Not every gateway enforces the change after {timeout:?}. It may still take effect, and the call can be sent again. `kubectl get subscriptions` shows what it waits for."),
                false => format!("There is no answer after {timeout:?}. Keys are given only once every gateway has them, and a report needs Redis."),
            }))
        })
    }

    async fn read(&self, call: &Call, route: &Route) -> Result<Response> {
        match (&call.head.method, route) {
            (&Method::POST, Route::ListSecrets(id)) => subscriptions::list_secrets(call, id).await,
            (method, _) if method != Method::GET && method != Method::HEAD => {
                Err(route::not_served())
            }
            (_, Route::Subscriptions) => subscriptions::list(call, Parent::Service).await,
            (_, Route::Subscription(id)) => subscriptions::get(call, id, Parent::Service).await,
            (_, Route::ProductSubscriptions(id)) => {
                subscriptions::list(call, Parent::Product(id)).await
            }
            (_, Route::UserSubscriptions(user)) => {
                subscriptions::list(call, Parent::User(user)).await
            }
            (_, Route::UserSubscription(user, id)) => {
                subscriptions::get(call, id, Parent::User(user)).await
            }
            (_, Route::Products) => catalog::list(call, Kind::Product, None).await,
            (_, Route::Product(id)) => catalog::get(call, Kind::Product, id).await,
            (_, Route::ProductApis(id)) => {
                catalog::list(call, Kind::Api, Some((Kind::Product, id))).await
            }
            (_, Route::ProductApi(product, api)) => catalog::check_member(call, product, api).await,
            (_, Route::Apis) => catalog::list(call, Kind::Api, None).await,
            (_, Route::Api(id)) => catalog::get(call, Kind::Api, id).await,
            (_, Route::ApiProducts(id)) => {
                catalog::list(call, Kind::Product, Some((Kind::Api, id))).await
            }
            (_, Route::Report(grouping)) => self.reports.respond(call, *grouping).await,
            (_, Route::ListSecrets(_) | Route::Regenerate(..)) => Err(route::not_served()),
        }
    }

    /// A write has several steps, so it goes on even if its caller leaves or gets 504. It then gives up
    /// its turn, since a later call may be more urgent.
    async fn write(&self, call: Call, route: Route) -> Result<Response> {
        let (Route::Subscription(id) | Route::Regenerate(id, _)) = &route else {
            return Err(route::not_served());
        };
        let (turns, hasher) = &self.turns;
        let _turn =
            turns[hasher.hash_one((&call.place.service, id)) as usize % turns.len()].lock().await;
        let place = self.writes.clone().try_acquire_owned().map_err(|_| {
            Error::new(
                StatusCode::TOO_MANY_REQUESTS,
                "TooManyRequests",
                "Too many changes wait to be enforced. Send this one again later.",
            )
        })?;
        let writing = tokio::spawn(async move {
            let _place = place;
            match (&call.head.method, &route) {
                (&Method::PUT, Route::Subscription(id)) => {
                    subscriptions::write(&call, id, true).await
                }
                (&Method::PATCH, Route::Subscription(id)) => {
                    subscriptions::write(&call, id, false).await
                }
                (&Method::DELETE, Route::Subscription(id)) => {
                    subscriptions::delete(&call, id).await
                }
                (&Method::POST, Route::Regenerate(id, slot)) => {
                    subscriptions::regenerate(&call, id, *slot).await
                }
                _ => Err(route::not_served()),
            }
        });
        writing.await.unwrap_or_else(|_| Err(Error::unavailable("keygate management is stopping.")))
    }
}

fn bearer_token(head: &Parts) -> Option<Token> {
    let (scheme, token) = head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let token = Some(token.trim()).filter(|own| {
        scheme.eq_ignore_ascii_case("bearer") && !own.is_empty() && !own.contains([' ', '\t'])
    })?;
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
    value.set_sensitive(true);
    Some(Token(value))
}
