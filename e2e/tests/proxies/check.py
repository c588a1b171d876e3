"""Asks keygate by gRPC, with Envoy's published message types. Takes the authz address."""

import sys

import grpc
from envoy.service.auth.v3 import external_auth_pb2 as auth

channel = grpc.insecure_channel(sys.argv[1], options=[("grpc.enable_http_proxy", 0)])
send = channel.unary_unary(
    "/envoy.service.auth.v3.Authorization/Check",
    response_deserializer=auth.CheckResponse.FromString,
)


def question(path, headers=None, body=b""):
    request = auth.CheckRequest()
    request.attributes.context_extensions["api"] = "default/*"
    http = request.attributes.request.http
    http.method, http.host, http.path, http.raw_body = "GET", "a.test", path, body
    http.headers.update(headers or {})
    return request.SerializeToString()


def refused(name, message, status):
    response = send(message, timeout=60)
    assert response.status.code == 7 and not response.HasField("ok_response"), response
    assert response.denied_response.status.code == status, response
    print("ok", name)


response = send(question("/a?subscription-key=s-key-1", body=b"x" * 100_000), timeout=60)
admitted = response.ok_response
assert response.HasField("status") and response.status.code == 0, response
assert {own.header.key: own.header.value for own in admitted.headers} == {
    "x-keygate-api": "default/a",
    "x-keygate-subscription": "default/s",
}, response
assert set(admitted.headers_to_remove) == {"x-keygate-product", "x-keygate-owner"}, response
assert list(admitted.query_parameters_to_remove) == ["subscription-key"], response
assert "x-quota-remaining" in [own.header.key for own in admitted.response_headers_to_add]
print("ok admitted")

refused("no key", question("/a"), 401)
refused("an empty message", b"", 400)
refused("no message at all", b"\xff\xff\xff", 400)
refused("a line break in a header", question("/open", {"a": "b\r\nc: d"}), 400)
refused("a message that is too large", question("/open", body=b"x" * 1_000_000), 431)
