"""An SMTP server that wants STARTTLS and a login. Arguments: the port, then its mechanisms."""

import ssl
import sys
import threading

from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Mailbox
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session


def check(
    _server: SMTP, _session: Session, _mail: Envelope, _how: str, given: object
) -> AuthResult:
    known = LoginPassword(b"fleet@ours.test", "pässword".encode())
    return AuthResult(success=given == known, handled=False)


tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
tls.load_cert_chain("cert.pem", "key.pem")
Controller(
    Mailbox("sent"),
    hostname="127.0.0.1",
    port=int(sys.argv[1]),
    server_hostname="mail.test",
    tls_context=tls,
    require_starttls=True,
    auth_required=True,
    authenticator=check,
    auth_exclude_mechanism={"PLAIN", "LOGIN"} - set(sys.argv[2:]),
).start()
threading.Event().wait()
