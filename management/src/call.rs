//! One call, and what it can do with its caller's rights.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::{HOST, IF_MATCH};
use http::request::Parts;
use keygate_snapshot::Name;
use keygate_store::{Kind, Request};
use kube::core::DynamicObject;
use tokio::time::Instant;
use url::form_urlencoded;

use crate::backend::{Action, Backend, Token};
use crate::directory::SharedDirectory;
use crate::error::{Error, Result};
use crate::filter::{self, Filter};
use crate::route::Place;

/// How long the directory may take to see what has just been written.
const WATCH_LAG: Duration = Duration::from_secs(1);

pub(crate) struct Call {
    pub backend: Arc<dyn Backend>,
    pub directory: SharedDirectory,
    pub token: Token,
    pub place: Place,
    pub head: Parts,
    pub body: Bytes,
    pub is_secure: bool,
}

pub(crate) fn query_pairs(head: &Parts) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes())
}

impl Call {
    pub(crate) fn query(&self, name: &str) -> Option<String> {
        query_pairs(&self.head)
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.into())
    }

    pub(crate) fn filter(&self, fields: &[&str]) -> Result<Filter> {
        filter::parse(&self.query("$filter").unwrap_or_default(), fields)
            .map_err(|remedy| Error::invalid("$filter", remedy))
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok().map(str::trim).filter(|text| !text.is_empty())
    }

    /// The URL that the caller has used, without its query. Only that caller is ever sent it.
    pub(crate) fn url(&self) -> String {
        let is_secure = self.is_secure || self.header("x-forwarded-proto") == Some("https");
        let host = self.head.uri.authority().map(|own| own.as_str()).or(self.header(HOST.as_str()));
        format!(
            "http{}://{}{}",
            if is_secure { "s" } else { "" },
            host.unwrap_or_default(),
            self.head.uri.path()
        )
    }

    /// `etag` is the object's, if it exists. Terraform sends an empty `If-Match` for any version.
    pub(crate) fn check_etag(&self, etag: Option<&str>) -> Result<()> {
        let bare = |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"').to_owned();
        let values = self
            .head
            .headers
            .get_all(IF_MATCH)
            .iter()
            .map(|own| String::from_utf8_lossy(own.as_bytes()));
        let wanted: Vec<_> = values
            .flat_map(|own| Vec::from_iter(own.split(',').map(bare)))
            .filter(|tag| !tag.is_empty())
            .collect();
        let is_wanted = |tag: &String| tag == "*" || etag.is_some_and(|etag| bare(etag) == *tag);
        (wanted.is_empty() || wanted.iter().any(is_wanted)).then_some(()).ok_or_else(Error::stale)
    }

    pub(crate) async fn ask(
        &self,
        kind: Kind,
        name: &Name,
        request: Request,
    ) -> Result<Option<DynamicObject>> {
        self.backend.ask(&self.token, kind, name, request).await
    }

    pub(crate) async fn get(&self, kind: Kind, name: &Name) -> Result<Option<DynamicObject>> {
        match self.ask(kind, name, Request::Get).await {
            Err(error) if error.is(StatusCode::NOT_FOUND) => Ok(None),
            found => found,
        }
    }

    pub(crate) async fn allows(&self, action: Action<'_>) -> Result<bool> {
        self.backend.allows(&self.token, action).await
    }

    pub(crate) async fn require(&self, action: Action<'_>) -> Result<()> {
        let (Action { verb, namespace, .. }, plural) = (action, action.kind.resource().plural);
        self.allows(action).await?.then_some(()).ok_or_else(|| {
            Error::forbidden(format!("This token may not {verb} {plural} in the namespace {namespace}; bind a Role that allows it."))
        })
    }

    /// For a list that comes from the directory.
    pub(crate) async fn require_list(&self, kind: Kind, namespace: &str) -> Result<()> {
        self.require(Action::on_all("list", kind, namespace)).await?;
        self.directory.read().ensure_has(kind, namespace)
    }

    /// Gives the directory a moment to show something, and goes on if it does not.
    pub(crate) async fn catch_up(&self, is_shown: impl Fn(&crate::directory::Directory) -> bool) {
        let end = Instant::now() + WATCH_LAG;
        while !is_shown(&self.directory.read()) && Instant::now() < end {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}
