//! The fields that the gateway uses of the messages of `envoy.service.auth.v3`. Text is `Bytes`, and
//! a map a list of its entries, so that nothing is copied.

use bytes::Bytes;
use prost::Message;

#[derive(Message)]
pub(super) struct CheckRequest {
    #[prost(message, required, tag = "1")]
    pub attributes: AttributeContext,
}

#[derive(Message)]
pub(super) struct AttributeContext {
    #[prost(message, required, tag = "1")]
    pub source: Peer,
    #[prost(message, required, tag = "4")]
    pub request: RequestAttributes,
    #[prost(message, repeated, tag = "10")]
    pub context_extensions: Vec<HeaderValue>,
}

#[derive(Message)]
pub(super) struct Peer {
    #[prost(message, required, tag = "1")]
    pub address: Address,
    /// PEM, percent-encoded.
    #[prost(bytes = "bytes", tag = "5")]
    pub certificate: Bytes,
}

#[derive(Message)]
pub(super) struct Address {
    #[prost(message, required, tag = "1")]
    pub socket_address: SocketAddress,
}

#[derive(Message)]
pub(super) struct SocketAddress {
    #[prost(bytes = "bytes", tag = "2")]
    pub address: Bytes,
}

#[derive(Message)]
pub(super) struct RequestAttributes {
    #[prost(message, required, tag = "2")]
    pub http: HttpRequest,
}

#[derive(Message)]
pub(super) struct HttpRequest {
    #[prost(bytes = "bytes", tag = "2")]
    pub method: Bytes,
    #[prost(message, repeated, tag = "3")]
    pub headers: Vec<HeaderValue>,
    /// With the query.
    #[prost(bytes = "bytes", tag = "4")]
    pub path: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    pub host: Bytes,
    #[prost(bytes = "bytes", tag = "6")]
    pub scheme: Bytes,
    /// In place of `headers`, if Envoy has `encode_raw_headers`.
    #[prost(message, required, tag = "13")]
    pub header_map: HeaderMap,
}

#[derive(Message)]
pub(super) struct HeaderMap {
    #[prost(message, repeated, tag = "1")]
    pub headers: Vec<HeaderValue>,
}

/// An entry of a map has the same first two fields.
#[derive(Message)]
pub(super) struct HeaderValue {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    #[prost(bytes = "bytes", tag = "3")]
    pub raw_value: Bytes,
}

#[derive(Message)]
pub(super) struct CheckResponse {
    /// Envoy admits the call if its code is 0, or missing.
    #[prost(message, required, tag = "1")]
    pub status: Status,
    #[prost(message, optional, tag = "2")]
    pub denied_response: Option<DeniedHttpResponse>,
    #[prost(message, optional, tag = "3")]
    pub ok_response: Option<OkHttpResponse>,
}

/// Both gRPC's status and HTTP's.
#[derive(Message)]
pub(super) struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
}

#[derive(Message)]
pub(super) struct DeniedHttpResponse {
    #[prost(message, required, tag = "1")]
    pub status: Status,
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, tag = "3")]
    pub body: String,
}

#[derive(Message)]
pub(super) struct OkHttpResponse {
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, repeated, tag = "5")]
    pub headers_to_remove: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    pub response_headers_to_add: Vec<HeaderValueOption>,
    #[prost(string, repeated, tag = "8")]
    pub query_parameters_to_remove: Vec<String>,
}

#[derive(Message)]
pub(super) struct HeaderValueOption {
    #[prost(message, required, tag = "1")]
    pub header: HeaderValue,
    /// The default of the newer `append_action` differs between Envoy's versions. This does not.
    #[prost(message, optional, tag = "2")]
    pub append: Option<bool>,
}
