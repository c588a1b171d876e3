//! Envoy's `envoy.service.auth.v3.Authorization/Check`.

use bytes::{Buf, BufMut, Bytes};
use http::header::{HOST, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Version};
use keygate_policy::ClientCertificate;
use prost::Message;

use super::proto::{
    self, AttributeContext, CheckRequest, CheckResponse, DeniedHttpResponse, HeaderValueOption,
    OkHttpResponse, Status,
};
use super::question::{self, Expected, Question, Verdict};
use crate::forwarded;
use crate::refusal::Refusal;

const PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
/// Before each message: whether it is compressed, and its length.
const PREFIX: usize = 5;
const PERMISSION_DENIED: i32 = 7;
/// Room for those that the gateway adds.
const SPARE_HEADERS: usize = 8;

const UNREADABLE: &str = "Send one CheckRequest, not compressed";
const NO_API: &str = "Give the route the context extension api: NAMESPACE/API";

pub(crate) fn is_check(request: &Request<()>) -> bool {
    request.version() == Version::HTTP_2 && request.uri().path() == PATH
}

pub(crate) fn read(mut body: Bytes) -> Result<Question, Refusal> {
    let is_one_message =
        body.len() >= PREFIX && body.get_u8() == 0 && body.get_u32() as usize == body.len();
    let check = is_one_message.then(|| CheckRequest::decode(body).ok()).flatten();
    let AttributeContext { source, request, context_extensions } =
        check.ok_or(Refusal::BadCheck(UNREADABLE))?.attributes;
    let api = context_extensions.iter().rfind(|entry| entry.key == "api");
    let api = api.and_then(|entry| Expected::parse(str::from_utf8(&entry.value).ok()?));
    let api = api.ok_or(Refusal::BadCheck(NO_API))?;

    let http = request.http;
    let count = http.headers.len() + http.header_map.headers.len() + SPARE_HEADERS;
    let mut headers = HeaderMap::try_with_capacity(count).map_err(|_| Refusal::HeadTooLarge)?;
    let lines = http.headers.into_iter().chain(http.header_map.headers);
    for line in lines.filter(|line| !line.key.starts_with(b":")) {
        let name = HeaderName::from_bytes(&line.key).map_err(|_| Refusal::Malformed)?;
        headers
            .append(name, value(if line.value.is_empty() { line.raw_value } else { line.value })?);
    }
    headers.insert(HOST, value(http.host)?);
    let pem = (!source.certificate.is_empty()).then_some(&source.certificate);
    let pem = pem.map(|own| Vec::from_iter(percent_encoding::percent_decode(own)));
    Ok(Question {
        api,
        request: question::request(&http.method, &http.path, headers)?,
        address: forwarded::parse_address(&source.address.socket_address.address),
        is_secure: http.scheme == "https",
        certificate: pem.and_then(|pem| ClientCertificate::from_pem(&pem)),
        removed_by_proxy: Vec::new(),
    })
}

fn value(bytes: Bytes) -> Result<HeaderValue, Refusal> {
    HeaderValue::from_maybe_shared(bytes).map_err(|_| Refusal::Malformed)
}

/// The body of the gRPC response.
pub(crate) fn write(verdict: Verdict) -> Bytes {
    let message = match verdict {
        Verdict::Admitted { changes, for_client } => CheckResponse {
            status: Status { code: 0 },
            denied_response: None,
            ok_response: Some(OkHttpResponse {
                headers: changes.set.iter().map(|(name, own)| option(name, own, false)).collect(),
                headers_to_remove: changes.removed.iter().map(|own| own.as_str().into()).collect(),
                response_headers_to_add: options(&for_client),
                query_parameters_to_remove: changes.removed_parameters,
            }),
        },
        Verdict::Refused(response) => CheckResponse {
            status: Status { code: PERMISSION_DENIED },
            denied_response: Some(DeniedHttpResponse {
                status: Status { code: response.status().as_u16().into() },
                headers: options(response.headers()),
                body: String::from_utf8_lossy(response.body()).into(),
            }),
            ok_response: None,
        },
    };
    let length = message.encoded_len();
    let mut body = Vec::with_capacity(PREFIX + length);
    body.put_u8(0);
    body.put_u32(length as u32);
    message.encode_raw(&mut body);
    body.into()
}

/// Each replaces any of its name on the response, but `Vary` adds to the backend's.
fn options(headers: &HeaderMap) -> Vec<HeaderValueOption> {
    let mut last = None;
    let one = |(name, value)| option(name, value, last.replace(name) == Some(name) || name == VARY);
    headers.iter().map(one).collect()
}

fn option(name: &HeaderName, value: &HeaderValue, append: bool) -> HeaderValueOption {
    let key = Bytes::copy_from_slice(name.as_ref());
    // Envoy would take text that is not UTF-8 for a failed check.
    let value = String::from_utf8_lossy(value.as_bytes()).into_owned().into();
    let header = proto::HeaderValue { key, value, raw_value: Bytes::new() };
    HeaderValueOption { header, append: Some(append) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn no_bytes_without_an_api_are_a_question(message: Vec<u8>) {
            let body = [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat();
            prop_assert!(read(body.into()).is_err() && read(message.into()).is_err());
        }
    }
}
