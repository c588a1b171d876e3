//! Getting an issuer's documents.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderMap, Response};
use serde_json::Value;
use url::Url;

const MAX_REDIRECTS: usize = 3;
/// How long a document is kept if its issuer forbids caching. Asking on each call would flood the issuer.
const UNCACHED_MAX_AGE: Duration = Duration::from_secs(10);

pub type FetchError = Box<dyn std::error::Error + Send + Sync>;

/// The HTTP client, which the user of this crate provides.
pub trait Http: 'static {
    /// One GET, which follows no redirect and reads a body of bounded length.
    fn get(&self, url: &Url) -> impl Future<Output = Result<Response<Bytes>, FetchError>>;
}

pub(crate) struct Document {
    pub json: Value,
    /// How long the issuer lets the document be cached, if it says.
    pub max_age: Option<Duration>,
    url: Url,
}

impl Document {
    pub(crate) async fn get(mut url: Url, http: &impl Http) -> Result<Self, FetchError> {
        for _ in 0..=MAX_REDIRECTS {
            let (head, body) = http.get(&url).await?.into_parts();
            if let Some(next) = head.headers.get(LOCATION).filter(|_| head.status.is_redirection())
            {
                url = follow(&url, next.to_str()?)?;
                continue;
            }
            if !head.status.is_success() {
                return Err(format!("it answered {}", head.status).into());
            }
            return Ok(Self { json: parse_json(&body)?, max_age: max_age(&head.headers), url });
        }
        Err("it redirects too often".into())
    }

    /// The URL in one of the document's fields.
    pub(crate) fn link(&self, field: &str) -> Result<Url, FetchError> {
        follow(&self.url, self.json[field].as_str().ok_or(format!("it names no {field}"))?)
    }
}

/// An error gives a position in the text, and quotes none of it.
pub fn parse_json(body: &[u8]) -> Result<Value, FetchError> {
    let json = serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body));
    Ok(json.map_err(|why| format!("its answer is not JSON: {why}"))?)
}

fn follow(from: &Url, to: &str) -> Result<Url, FetchError> {
    let to = from.join(to)?;
    if from.scheme() == "https" && to.scheme() != "https" {
        return Err("it leads to a URL that is not https".into());
    }
    Ok(to)
}

fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers.get_all(CACHE_CONTROL).into_iter().filter_map(|line| line.to_str().ok());
    let ages = lines.flat_map(|line| line.split(',')).filter_map(|directive| {
        match directive.trim().to_ascii_lowercase().as_str() {
            "no-cache" | "no-store" | "max-age=0" => Some(UNCACHED_MAX_AGE),
            other => other.strip_prefix("max-age=")?.parse().ok().map(Duration::from_secs),
        }
    });
    ages.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_issuer_that_forbids_caching_is_asked_again_soon() {
        for (line, seconds) in [
            ("public, Max-Age=60", Some(60)),
            ("max-age=0", Some(10)),
            ("max-age=60,no-store", Some(10)),
            ("private", None),
        ] {
            let headers = HeaderMap::from_iter([(CACHE_CONTROL, line.parse().unwrap())]);
            assert_eq!(max_age(&headers), seconds.map(Duration::from_secs), "{line}");
        }
    }
}
