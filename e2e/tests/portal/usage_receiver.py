"""Takes usage events at the address in its argument, and prints each as the CloudEvents SDK reads it.

It says that every other batch has failed, after it has taken it.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent


class Receiver(BaseHTTPRequestHandler):
    batches = 0

    def do_POST(self):
        assert self.headers["Content-Type"] == "application/cloudevents-batch+json"
        for item in json.loads(self.rfile.read(int(self.headers["Content-Length"]))):
            event = JSONFormat().read(CloudEvent, json.dumps(item))
            assert event.get_type() == "dev.keygate.usage"
            assert event.get_time().date().isoformat() == event.get_data()["day"]
            read = {"id": event.get_id(), "subject": event.get_subject(), **event.get_data()}
            print(json.dumps({**read, "authorization": self.headers["Authorization"]}), flush=True)
        Receiver.batches += 1
        self.send_response(500 if Receiver.batches % 2 else 204)
        self.end_headers()

    def log_message(self, *_):
        pass


host, port = sys.argv[1].split(":")
HTTPServer((host, int(port)), Receiver).serve_forever()
