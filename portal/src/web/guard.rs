//! The middleware around every handler. It checks the request's origin, renders the page or the
//! error in the layout, and adds security headers to the response.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{self, HeaderName, HeaderValue};
use http::{HeaderMap, StatusCode};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use url::{Host, Url};

use super::page::{ErrorContext, Page, PageError, PageResult};
use super::request::PageRequest;
use super::{layout, parts};
use crate::portal::Portal;

const DEADLINE: Duration = Duration::from_secs(45);

/// Added to every response, unless the handler has set the header itself.
const SECURITY_HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    // With `no-referrer`, browsers would send `Origin: null` on our own forms.
    (header::REFERRER_POLICY, "same-origin"),
    (header::X_FRAME_OPTIONS, "DENY"),
];

#[derive(Clone)]
pub(super) struct Guard {
    portal: Arc<Portal>,
    requests: Family<[(&'static str, String); 2], Counter>,
}

impl Guard {
    pub(super) fn new(portal: Arc<Portal>, registry: &mut Registry) -> Self {
        let requests = Family::default();
        registry.register(
            "keygate_portal_requests",
            "Requests, by route and status",
            requests.clone(),
        );
        Self { portal, requests }
    }
}

pub(super) async fn handle(State(guard): State<Guard>, incoming: Request, next: Next) -> Response {
    let (mut head, body) = incoming.into_parts();
    let route =
        head.extensions.get::<MatchedPath>().map_or("other", MatchedPath::as_str).to_owned();
    let request = PageRequest::new(guard.portal, &head);
    head.extensions.insert(request.clone());
    let response = match check_request(&request, &head.headers) {
        Err(error) => error.into_response(),
        Ok(()) => tokio::time::timeout(DEADLINE, next.run(Request::from_parts(head, body)))
            .await
            .unwrap_or_else(|_| StatusCode::REQUEST_TIMEOUT.into_response()),
    };
    let mut response = render(&request, response);
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    guard
        .requests
        .get_or_create(&[("route", route), ("status", response.status().as_str().into())])
        .inc();
    response
}

fn check_request(request: &PageRequest, headers: &HeaderMap) -> PageResult<()> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let refuse = |status, title, text: &str| Err(PageError::Other(status, title, text.into()));
    let own_url = match &request.portal.provider {
        Some(provider) => Some(provider.settings.public_url.clone()),
        // Another site could point its own name at this address, and then sign in as anyone.
        None => Url::parse(&format!("http://{}", text(header::HOST))).ok().filter(is_loopback),
    };
    let Some(own_url) = own_url else {
        let advice = "This portal is for development. Open it at localhost or 127.0.0.1.";
        return refuse(StatusCode::FORBIDDEN, "Wrong address", advice);
    };
    if !request.method.is_safe() && text(header::ORIGIN) != own_url.origin().ascii_serialization() {
        let advice =
            format!("Nothing was changed. Open the portal at {own_url} and try again there.");
        return refuse(StatusCode::FORBIDDEN, "That request came from another site", &advice);
    }
    if !request.portal.directory.read().is_ready() && !request.uri.path().starts_with("/assets/") {
        return refuse(
            StatusCode::SERVICE_UNAVAILABLE,
            "The portal is starting",
            "Try again in a moment.",
        );
    }
    Ok(())
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Renders the `Page` or `PageError` that a handler left in the response's extensions.
fn render(request: &PageRequest, mut response: Response) -> Response {
    let (status, extensions) = (response.status(), response.extensions_mut());
    let context = || ErrorContext {
        sign_in: request.visitor.is_none().then(|| request.sign_in_link()),
        is_change: !request.method.is_safe(),
        administrator: request.portal.administrator(),
        account_notes: parts::account_notes(request),
    };
    let page = match (extensions.remove::<Page>(), extensions.remove::<PageError>()) {
        (Some(page), _) => page,
        (_, Some(PageError::SignedOut))
            if request.method.is_safe() && !request.has_signed_out() =>
        {
            return Redirect::to(&request.sign_in_link()).into_response();
        }
        (_, Some(error)) => error.page(&context()),
        _ if status.is_client_error() => PageError::from_status(status).page(&context()),
        _ => return response,
    };
    let mut rendered = (page.status, layout::wrap(request, &page)).into_response();
    for name in [header::ALLOW, header::SET_COOKIE] {
        for value in response.headers().get_all(&name) {
            rendered.headers_mut().append(&name, value.clone());
        }
    }
    rendered
}
