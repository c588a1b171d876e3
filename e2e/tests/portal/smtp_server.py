"""An SMTP server that demands TLS and a password, and prints each email as a line of JSON.

Arguments: its port, a file with its certificate and key, and `starttls` or `tls`. It defers the
first email to each address that has `busy` in it.
"""

import email
import email.policy
import json
import ssl
import sys
import threading

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult


class Handler:
    def __init__(self):
        self.deferred = set()

    async def handle_RCPT(self, server, session, envelope, address, options):
        if "busy" in address and address not in self.deferred:
            self.deferred.add(address)
            return "451 Try again later"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if not session.authenticated:
            return "530 Sign in first"
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        fields = {name: message[name] for name in ["from", "subject", "bcc"]}
        text = message.get_content()
        print(json.dumps({"to": envelope.rcpt_tos, "text": text, **fields}), flush=True)
        return "250 OK"


def authenticate(server, session, envelope, mechanism, data):
    return AuthResult(success=(data.login, data.password) == (b"portal", b"p@ss/word"))


port, identity, security = sys.argv[1:]
context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
context.load_cert_chain(identity)
if security == "starttls":
    tls = {"tls_context": context, "require_starttls": True}
else:
    tls = {"ssl_context": context, "auth_require_tls": False}
Controller(Handler(), "127.0.0.1", int(port), authenticator=authenticate, **tls).start()
threading.Event().wait()
