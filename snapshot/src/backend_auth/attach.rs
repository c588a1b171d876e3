//! Credentials with their values: putting them on a request, and keeping them out of its response.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use keygate_core::header::header_name;
use keygate_core::path::decode_leniently;
use keygate_core::{FieldError, query};

use super::spec::{Credentials, SecretValue, TOKEN_ENTRY};
use super::store::SecretBytes;

/// A shorter value could be in a response by chance, unless its name is beside it.
const MIN_DISTINCTIVE_LENGTH: usize = 8;

#[derive(Default)]
#[non_exhaustive]
pub struct BackendAuth {
    /// Each header's name, the name as the user spelt it, and the value.
    headers: Vec<(HeaderName, String, HeaderValue)>,
    query: Vec<Parameter>,
    /// OAuth 2's client id, and its secret or its assertion.
    pub client: Option<[SecretBytes; 2]>,
    /// The certificates and their key, as PEM.
    pub certificate: Option<[SecretBytes; 2]>,
}

struct Parameter {
    name: String,
    value: String,
    /// The text that reveals the credential if a decoded response header contains it.
    marker: String,
}

impl Credentials {
    /// `read` returns an entry of a Secret. An error names the Secret and the entry, and quotes no
    /// value.
    #[doc(hidden)]
    pub fn resolve(
        &self,
        read: impl Fn(&str, &str) -> Option<SecretBytes>,
    ) -> Result<BackendAuth, FieldError> {
        let error = |field: &str, secret: &str, what: String| {
            FieldError::new(field, format!("Secret {secret} {what}"))
        };
        let entry = |field: &str, secret: &str, key: &str| {
            read(secret, key)
                .ok_or_else(|| error(field, secret, format!("has no entry {key}; add it")))
        };
        let line = |field: &str, secret: &str, key: &str, may_be_empty: bool| {
            let text = String::from_utf8(entry(field, secret, key)?.reveal().into()).ok();
            let text =
                text.filter(|text| !text.contains(char::is_control) && text.len() <= 16 * 1024);
            text.filter(|text| may_be_empty || !text.is_empty()).ok_or_else(|| {
                error(
                    field,
                    secret,
                    format!("needs one line of UTF-8 text in {key}, of up to 16 KiB"),
                )
            })
        };
        let mut auth = BackendAuth::default();
        for (at, SecretValue { name, secret_name, key, prefix }) in self.headers.iter().enumerate()
        {
            let field = format!("headers[{at}]");
            let value = [prefix.trim_start(), &line(&field, secret_name, key, false)?].concat();
            auth.headers.push((
                header_name(&field, name)?,
                name.clone(),
                sensitive(&field, value)?,
            ));
        }
        for (at, SecretValue { name, secret_name, key, prefix }) in self.query.iter().enumerate() {
            let secret = line(&format!("query[{at}]"), secret_name, key, false)?;
            let value = format!("{prefix}{secret}");
            let marker = if secret.len() < MIN_DISTINCTIVE_LENGTH {
                format!("{name}={value}")
            } else {
                secret
            };
            auth.query.push(Parameter { name: name.clone(), value, marker: decoded(&marker) });
        }
        if let Some(secret) = self.basic.as_ref().map(|basic| &basic.secret_name) {
            let [user, password] =
                ["username", "password"].map(|key| line("basic", secret, key, true));
            if user.as_ref().is_ok_and(|user| user.contains(':')) {
                return Err(error("basic", secret, "needs a username with no colon".into()));
            }
            let value = format!("Basic {}", STANDARD.encode([user?, password?].join(":")));
            auth.headers.push((AUTHORIZATION, "Authorization".into(), sensitive("basic", value)?));
        }
        if let Some(secret) = self.client_secret() {
            let read = |key| {
                line("oauth2", secret, key, false).map(|text| SecretBytes::new(text.as_bytes()))
            };
            auth.client = Some([read("clientId")?, read("clientSecret")?]);
        }
        if let Some(federated) = self.federated() {
            let token = read(&federated.source(), TOKEN_ENTRY);
            let token =
                token.ok_or_else(|| FieldError::new("oauth2.federated", "it has no token"))?;
            auth.client = Some([SecretBytes::new(federated.client_id.as_bytes()), token]);
        }
        if let Some(secret) = self.client_certificate.as_ref().map(|of| &of.secret_name) {
            let read = |key| entry("clientCertificate", secret, key);
            auth.certificate = Some([read("tls.crt")?, read("tls.key")?]);
        }
        Ok(auth)
    }
}

fn sensitive(field: &str, text: String) -> Result<HeaderValue, FieldError> {
    let value = HeaderValue::from_bytes(text.as_bytes());
    let mut value =
        value.map_err(|_| FieldError::new(field, "remove the prefix's control characters"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// Decodes text for comparison, however often and in whichever way it was encoded for a URL.
fn decoded(text: &str) -> String {
    decode_leniently(text).replace('+', " ")
}

impl BackendAuth {
    /// Sets the credential headers, and removes any spelling of them that the client sent: CGI
    /// reads `_` as `-`.
    pub fn add_headers(
        &self,
        headers: &mut HeaderMap,
        mut note_case: impl FnMut(&HeaderName, &str),
    ) {
        let plain = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
        for (name, written, value) in &self.headers {
            let is_other_spelling = |other: &&HeaderName| {
                let (a, b) = (other.as_str(), name.as_str());
                a.len() == b.len() && a != b && a.bytes().map(plain).eq(b.bytes().map(plain))
            };
            while let Some(other_spelling) = headers.keys().find(is_other_spelling).cloned() {
                headers.remove(other_spelling);
            }
            note_case(name, written);
            headers.insert(name, value.clone());
        }
    }

    pub fn add_query(&self, to: &mut Option<Cow<str>>) {
        for Parameter { name, value, .. } in &self.query {
            query::remove_in_any_case(to, name);
            query::append(to.get_or_insert_default().to_mut(), name, value);
        }
    }

    /// A backend may repeat the request's URL, as in a redirect. Query credentials are removed from
    /// a location header, and any header that still contains them is dropped.
    pub fn clean_response(&self, headers: &mut HeaderMap) {
        if self.query.is_empty() {
            return;
        }
        let reveals = |value: &HeaderValue| {
            let text = decoded(&String::from_utf8_lossy(value.as_bytes()));
            self.query.iter().any(|parameter| text.contains(&parameter.marker))
        };
        let mut removed = Vec::new();
        for (name, value) in headers.iter_mut().filter(|(_, value)| reveals(value)) {
            let cleaned = self.without_query(value).filter(|cleaned| !reveals(cleaned));
            match cleaned.filter(|_| name.as_str().ends_with("location")) {
                Some(cleaned) => *value = cleaned,
                None => removed.push(name.clone()),
            }
        }
        removed.into_iter().for_each(|name| drop(headers.remove(name)));
    }

    fn without_query(&self, url: &HeaderValue) -> Option<HeaderValue> {
        let url = str::from_utf8(url.as_bytes()).ok()?;
        let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let (base, query) = url.split_once('?')?;
        let mut query = Some(query.into());
        self.query.iter().for_each(|p| query::remove_in_any_case(&mut query, &p.name));
        let query = query.map(|query| format!("?{query}")).unwrap_or_default();
        HeaderValue::from_bytes([base, &query, fragment].concat().as_bytes()).ok()
    }
}

/// What the caller is told of a request for which [`is_echoed`] holds.
pub const TRACE_REFUSED: &str = "The method is not allowed";

/// Whether a backend would respond to this method by echoing the request, including its credentials.
pub fn is_echoed(method: &Method) -> bool {
    ["TRACE", "TRACK"].iter().any(|name| method.as_str().eq_ignore_ascii_case(name))
}
