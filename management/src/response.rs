//! What a handler answers.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, ETAG, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::Value;

use crate::error::Error;

pub(crate) struct Response {
    pub status: StatusCode,
    body: Option<Value>,
    etag: Option<String>,
}

impl Response {
    pub(crate) fn empty(status: StatusCode) -> Self {
        Self { status, body: None, etag: None }
    }

    pub(crate) fn ok(body: Value) -> Self {
        Self { body: Some(body), ..Self::empty(StatusCode::OK) }
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub(crate) fn with_etag(self, etag: String) -> Self {
        Self { etag: Some(etag), ..self }
    }

    pub(crate) fn into_http(self) -> http::Response<Bytes> {
        let mut response = http::Response::new(
            self.body.as_ref().map(Value::to_string).unwrap_or_default().into(),
        );
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if self.body.is_some() {
            headers
                .insert(CONTENT_TYPE, HeaderValue::from_static("application/json; charset=utf-8"));
        }
        if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        headers.extend(self.etag.and_then(|etag| Some((ETAG, etag.try_into().ok()?))));
        response
    }
}

impl From<Error> for Response {
    fn from(error: Error) -> Self {
        Self::ok(error.body()).with_status(error.status)
    }
}
