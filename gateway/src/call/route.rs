//! Where a call is going: its Api, and its operation.

use std::sync::Arc;

use http::header::{COOKIE, ORIGIN};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, Version};
use keygate_policy::preflight_method;
use keygate_snapshot::{Api, Denial, Path, Route as Operation};

use super::headers;
use super::scopes::ScopeIndexes;
use crate::config::Config;
use crate::options::Limits;
use crate::plans::{ApiPlan, Plans};
use crate::refusal::Refusal;

pub(super) struct Route<'a, 'uri> {
    /// As the client gave it.
    pub host: HeaderValue,
    pub path: Path<'uri>,
    pub query: Option<&'uri str>,
    pub api: &'a Api,
    pub plan: &'a Arc<ApiPlan>,
}

pub(super) fn check_head(
    request: &Request<()>,
    uri: &Uri,
    bytes: usize,
    limits: &Limits,
) -> Result<(), Refusal> {
    let (headers, url) = (request.headers(), uri.path_and_query());
    // An HTTP/2 client may give each cookie a line of its own.
    let extra_cookies = || match request.version() {
        Version::HTTP_2 => headers.get_all(COOKIE).iter().skip(1).count(),
        _ => 0,
    };
    if url.map_or(0, |url| url.as_str().len()) > limits.url_bytes {
        Err(Refusal::UrlTooLong)
    } else if bytes > limits.header_bytes as usize
        || headers.len() > limits.headers && headers.len() - extra_cookies() > limits.headers
    {
        Err(Refusal::HeadTooLarge)
    } else if request.method() == Method::CONNECT {
        Err(Refusal::Malformed)
    } else {
        Ok(())
    }
}

/// The CORS headers for a call that is refused before it has an Api.
pub(super) fn global_cors(config: Option<&Config>, origin: Option<&HeaderValue>) -> HeaderMap {
    let cors = config.and_then(|config| ScopeIndexes::default().chains(&config.plans).cors());
    cors.map(|mut cors| cors.headers(origin)).unwrap_or_default()
}

impl<'a, 'uri> Route<'a, 'uri> {
    /// `uri` is the request's.
    pub(super) fn find(
        config: &'a Config,
        request: &Request<()>,
        uri: &'uri Uri,
    ) -> Result<Self, Refusal> {
        let host = headers::host(request, uri).ok_or(Refusal::Malformed)?;
        let path = Path::normalise(uri.path()).ok_or(Denial::BadPath)?;
        let api = config
            .snapshot
            .catalog()
            .find(host.to_str().map_err(|_| Refusal::Malformed)?, &path)?;
        Ok(Self { host, path, query: uri.query(), api, plan: &config.plans.apis[api.index] })
    }

    /// Finds the operation, and fills `cors_headers` with the headers for any response to the call.
    /// Returns `None` for a preflight, since those headers are its whole response.
    pub(super) fn scopes(
        &self,
        request: &Request<()>,
        product: Option<usize>,
        plans: &Plans,
        cors_headers: &mut HeaderMap,
    ) -> Result<Option<(ScopeIndexes, Operation<'a>)>, Refusal> {
        let scopes = ScopeIndexes { api: Some(self.api.index), product, operation: None };
        let look_up = |method| {
            let found = self.api.route_with_query(method, &self.path, self.query);
            let found =
                found.map(|route| (ScopeIndexes { operation: route.operation, ..scopes }, route));
            (found, found.map_or(scopes, |(found, _)| found).chains(plans).cors())
        };
        let (found, cors) = look_up(request.method().as_str());
        if let Some(method) = preflight_method(request) {
            let (asked, asked_cors) = look_up(method);
            if let Ok(own) = found
                && cors
                    .iter()
                    .chain(&asked_cors)
                    .any(|cors| cors.forwards_preflight_to(own.1.method()))
            {
                return Ok(Some(own));
            }
            if let Some(cors) = asked_cors {
                asked?;
                let key_header = &self.api.definition.key_names.header;
                *cors_headers =
                    cors.preflight(request.headers(), method, key_header).ok_or(Refusal::Cors)?;
                return Ok(None);
            }
        }
        if let Some(mut cors) = cors {
            *cors_headers = cors.headers(request.headers().get(ORIGIN));
        }
        Ok(Some(found?))
    }
}
