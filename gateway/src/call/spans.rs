//! A sampled call's spans, as OpenTelemetry's conventions for HTTP describe them. None has a query
//! or a header's value, and keys are masked in the host and the path.

use std::borrow::Cow;
use std::net::IpAddr;
use std::rc::Rc;

use http::header::HOST;
use http::{HeaderMap, Method, Request, StatusCode, Uri, Version};
use keygate_llm::{Endpoint, LlmFormat, Tokens};
use keygate_snapshot::Snapshot;
use keygate_snapshot::current::ApiEntry;

use super::client::{Caller, Client};
use crate::failover::{AttemptResult, Target};
use crate::telemetry::{Span, SpanContext, SpanKind, TRACEPARENT, Tracer, without_keys};
use crate::worker::Worker;

const METHODS: [&str; 10] =
    ["GET", "POST", "PUT", "DELETE", "HEAD", "OPTIONS", "PATCH", "TRACE", "CONNECT", "QUERY"];

/// Sets the method's attribute, and returns what the span's name starts with. A client may make a
/// method up, so an unknown one is not repeated.
fn describe_method(span: &mut Span, method: &Method) -> &'static str {
    let known = METHODS.into_iter().find(|own| method == *own);
    span.text("http.request.method", known.unwrap_or("_OTHER"));
    known.unwrap_or("HTTP")
}

fn describe_version(span: &mut Span, version: Version) {
    let name = match version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        _ => "1.1",
    };
    span.text("network.protocol.version", name);
}

/// The span of a whole call.
pub(super) struct ServerSpan {
    pub span: Span,
    method: &'static str,
    route: String,
    status: Option<StatusCode>,
}

impl ServerSpan {
    /// `None` if the call is not sampled. Its `traceparent` then says so too, or a caller could make
    /// the backend trace every call.
    pub(super) fn start(
        tracer: &Tracer,
        (request, uri): (&mut Request<()>, &Uri),
        (client, caller): (&Client, Caller),
        snapshot: Option<&Snapshot>,
    ) -> Option<Box<Self>> {
        let parent = SpanContext::read(request.headers());
        if !tracer.samples(parent.filter(|_| client.decides_sampling())) {
            let forced = parent.filter(|parent| parent.is_sampled());
            forced.into_iter().for_each(|parent| parent.unsampled().write(request.headers_mut()));
            return None;
        }
        let masked = |text| snapshot.map_or("-".into(), |snapshot| without_keys(text, snapshot));
        // A trace's id looks just like a key.
        let line = request.headers().get(TRACEPARENT).and_then(|line| line.to_str().ok());
        let parent = parent.filter(|_| line.is_some_and(|line| masked(line) == line));
        let mut span = Span::start(SpanKind::Server, parent);
        let method = describe_method(&mut span, request.method());
        span.text("url.scheme", caller.scheme);
        span.text("url.path", &masked(uri.path()));
        let host = uri.authority().map(|own| own.as_str());
        let host = host.or_else(|| request.headers().get(HOST)?.to_str().ok());
        if let Some(host) = host.and_then(|host| host.parse::<http::uri::Authority>().ok()) {
            let name = snapshot.map_or("-".into(), |own| without_keys(host.host(), own));
            span.text("server.address", &name);
            host.port_u16().into_iter().for_each(|port| span.number("server.port", port.into()));
        }
        let mut address = |key, address: Option<IpAddr>| {
            address.into_iter().for_each(|address| span.text(key, &address.to_string()));
        };
        address("client.address", caller.address);
        address("network.peer.address", client.peer);
        if client.asked().is_none() {
            describe_version(&mut span, request.version());
        }
        if parent.is_none() {
            request.headers_mut().remove("tracestate");
        }
        Some(Box::new(Self { span, method, route: String::new(), status: None }))
    }

    pub(super) fn routed(&mut self, api: &ApiEntry, operation: Option<usize>) {
        let template = operation.map_or("/*", |at| &api.operations[at].url_template);
        let template = template.split('?').next().unwrap_or_default().trim_start_matches('/');
        let parts = [api.path.as_str(), template].into_iter().filter(|part| !part.is_empty());
        self.route = format!("/{}", parts.collect::<Vec<_>>().join("/"));
    }

    pub(super) fn responded(&mut self, status: StatusCode) {
        self.status = Some(status);
    }

    /// The models' names have been masked.
    pub(super) fn used(
        &mut self,
        format: LlmFormat,
        (endpoint, model): (Endpoint, &str),
        used: &Tokens,
    ) {
        let span = &mut self.span;
        let provider = match format {
            LlmFormat::Anthropic => "anthropic",
            LlmFormat::Gemini => "gcp.gemini",
            _ => "openai",
        };
        let operation = match endpoint {
            Endpoint::Embeddings => "embeddings",
            Endpoint::Completions => "text_completion",
            Endpoint::Chat | Endpoint::Responses if format != LlmFormat::Gemini => "chat",
            _ => "generate_content",
        };
        span.text("gen_ai.provider.name", provider);
        span.text("gen_ai.operation.name", operation);
        for (key, name) in [("gen_ai.request.model", model), ("gen_ai.response.model", &used.model)]
        {
            if !name.is_empty() {
                span.text(key, name);
            }
        }
        span.number("gen_ai.usage.input_tokens", used.input);
        span.number("gen_ai.usage.output_tokens", used.output);
        span.number("gen_ai.usage.cache_read.input_tokens", used.cached);
        span.text("keygate.tokens", if used.estimated { "estimated" } else { "reported" });
    }

    /// `reason` is why the call was refused or cut short. A caller's own mistake is no error.
    pub(super) fn end(mut self, tracer: &Tracer, reason: Option<&'static str>) {
        let Self { span, method, route, status } = &mut self;
        let mut name = Cow::from(*method);
        if !route.is_empty() {
            span.text("http.route", route);
            name = format!("{method} {route}").into();
        }
        status.iter().for_each(|own| span.number("http.response.status_code", own.as_u16().into()));
        let error = match &status {
            Some(status) if status.is_server_error() => reason.or(Some(status.as_str())),
            _ => reason.filter(|reason| reason.starts_with("backend_")),
        };
        tracer.end(span, &name, error);
    }
}

/// The span of one attempt, until its response's head has come. It is dropped however that ends.
pub(super) struct ClientSpan {
    span: Span,
    method: &'static str,
    /// A status or a reason.
    error: Option<Cow<'static, str>>,
    worker: Rc<Worker>,
}

impl ClientSpan {
    /// `path` follows the backend's base path. It is `None` where a policy has made it, and may have
    /// put a credential in it. `earlier` counts the attempts before this one.
    pub(super) fn start(
        (worker, parent): (&Rc<Worker>, SpanContext),
        target: &Target,
        (method, path): (&Method, Option<&str>),
        earlier: u8,
    ) -> Box<Self> {
        let (mut span, url) = (Span::start(SpanKind::Client, Some(parent)), &target.url);
        let method = describe_method(&mut span, method);
        let config = worker.shared.current.config.load();
        let path = path.zip(config.as_ref()).map(|(path, own)| without_keys(path, &own.snapshot));
        let scheme = if url.tls { "https://" } else { "http://" };
        let full = [scheme, url.authority.as_str(), &url.base_path, &path.unwrap_or_default()];
        span.text("url.full", &full.concat());
        span.text("server.address", url.host());
        span.number("server.port", url.port().into());
        if !target.name.is_empty() {
            span.text("keygate.backend", &target.name);
        }
        if earlier > 0 {
            span.number("http.request.resend_count", earlier.into());
        }
        Box::new(Self { span, method, error: None, worker: worker.clone() })
    }

    /// Makes this span the parent of the backend's.
    pub(super) fn propagate(&self, headers: &mut HeaderMap) {
        self.span.context.write(headers);
    }

    pub(super) fn end<B>(mut self, result: &AttemptResult<B>) {
        match result {
            Ok(response) => {
                let status = response.status();
                self.span.number("http.response.status_code", status.as_u16().into());
                self.error = (status.as_u16() >= 400).then(|| status.as_str().to_owned().into());
            }
            Err(failure) => self.error = Some(failure.refusal.reason().into()),
        }
    }
}

impl Drop for ClientSpan {
    fn drop(&mut self) {
        if let Some(tracer) = &self.worker.tracer {
            tracer.end(&mut self.span, self.method, self.error.as_deref());
        }
    }
}
