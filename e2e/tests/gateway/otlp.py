"""The other parts of a trace, on OpenTelemetry's own SDK and published message types.

collect ADDRESS             receives OTLP, and prints each span as a line of JSON
serve ADDRESS COLLECTOR     is a traced backend, whose /fail responds with 503
call URL COLLECTOR KEY      is a traced caller
"""

import gzip
import json
import sys
import urllib.request
from http.server import BaseHTTPRequestHandler, HTTPServer

from opentelemetry import propagate, trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor


def tracer(service):
    provider = TracerProvider(resource=Resource({"service.name": service}))
    exporter = OTLPSpanExporter(endpoint=f"http://{sys.argv[3]}/v1/traces")
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    return provider.get_tracer(service)


def plain(attributes):
    found = {own.key: getattr(own.value, own.value.WhichOneof("value")) for own in attributes}
    assert len(found) == len(attributes), attributes
    return found


class Handler(BaseHTTPRequestHandler):
    def respond(self, status):
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Collector(Handler):
    def do_POST(self):
        assert (self.path, self.headers["Content-Type"]) == ("/v1/traces", "application/x-protobuf")
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        with open("exported", "ab") as exported:
            exported.write(body)
        for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
            for span in (span for scope in resource.scope_spans for span in scope.spans):
                line = plain(resource.resource.attributes) | plain(span.attributes)
                line |= {
                    "name": span.name,
                    "kind": span.SpanKind.Name(span.kind),
                    "trace": span.trace_id.hex(),
                    "id": span.span_id.hex(),
                    "parent": span.parent_span_id.hex(),
                    "start": span.start_time_unix_nano,
                    "end": span.end_time_unix_nano,
                    "isError": span.status.code == span.status.STATUS_CODE_ERROR,
                    "token": self.headers["X-Token"],
                }
                print(json.dumps(line), flush=True)
        self.respond(200)


class Backend(Handler):
    def do_GET(self):
        parent = propagate.extract({name.lower(): own for name, own in self.headers.items()})
        status = 503 if self.path.startswith("/fail") else 200
        backend.start_span(f"backend {status}", parent, trace.SpanKind.SERVER).end()
        self.respond(status)


if sys.argv[1] == "call":
    with tracer("caller").start_as_current_span("call", kind=trace.SpanKind.CLIENT):
        headers = {"Ocp-Apim-Subscription-Key": sys.argv[4]}
        propagate.inject(headers)
        urllib.request.urlopen(urllib.request.Request(sys.argv[2], headers=headers))
else:
    backend = tracer("backend") if sys.argv[1] == "serve" else None
    host, port = sys.argv[2].split(":")
    HTTPServer((host, int(port)), Backend if backend else Collector).serve_forever()
