"""Passwords and TLS."""

import os
import ssl
import subprocess
import tempfile
import traceback
from unittest import mock

import pyarrow as pa

from nodes import BINARY, NodeTest
from servers import HELLO, Handshaker, Relay

import windrow

PASSWORD, WRONG = "correct hörse", "battery staple"


class Security(NodeTest):
    def certificates(self, name):
        directory = self.enterContext(tempfile.TemporaryDirectory()) + "/certs"
        subprocess.run([BINARY, "certs", directory, name], check=True, capture_output=True)
        return directory

    def assert_works(self, db):
        self.assertEqual(list(db.query("SELECT 1").rows()), [(1,)])

    def test_passwords(self):
        node = self.own_node(WINDROW_PASSWORD=PASSWORD)
        relay = self.enterContext(Relay(node))
        db = self.connect(relay.address, password=PASSWORD)
        relay.cut()
        self.assert_works(db)
        self.assertEqual((relay.requests[0][0], len(relay.sent(HELLO))), (HELLO, 2))
        self.assertNotIn(PASSWORD, repr(db))
        with mock.patch.dict(os.environ, WINDROW_PASSWORD=PASSWORD):
            self.assert_works(self.connect(node.address))

        for options in [{"password": WRONG}, {"password": PASSWORD, "user": "nobody"}]:
            with self.fails("28P01") as raised:
                windrow.connect([node.address, self.node.address], **options)
            shown = repr(raised.exception) + "".join(traceback.format_exception(raised.exception))
            self.assertNotIn(options["password"], shown)
        with self.assertRaises(ValueError) as raised:
            windrow.connect(node.address, password=WRONG + "\ud800")
        self.assertNotIn(WRONG, repr(raised.exception))

        stranger = self.connect(node.address)
        for sql in ["BEGIN", "SELECT 1"]:
            with self.fails("28000"):
                stranger.query(sql)
        with self.fails("28000"):
            stranger.load("t", pa.table({"id": [1]}))

    def test_tls(self):
        ours, theirs = self.certificates("127.0.0.1"), self.certificates("127.0.0.1")
        ca = f"{ours}/ca.pem"
        files = ["--tls-ca", ca, "--tls-cert", f"{ours}/node.pem", "--tls-key", f"{ours}/node.key"]
        node = self.own_node(*files, WINDROW_PASSWORD=PASSWORD)
        self.enterContext(mock.patch.dict(os.environ, WINDROW_PASSWORD=PASSWORD))

        db, data = self.connect(node.address, tls=ca), pa.table({"v": [os.urandom(1 << 20)]})
        db.query("BEGIN")
        db.load("t", data)
        self.assertEqual(db.query("SELECT * FROM t").to_arrow(), data)
        self.assert_works(self.connect(node.address, tls=ssl.create_default_context(cafile=ca)))
        with mock.patch.dict(os.environ, WINDROW_TLS_CA=ca):
            self.assert_works(self.connect(node.address))
            with self.fails("28000", "TLS"):
                windrow.connect(node.address, tls=False)
        with mock.patch.dict(os.environ, SSL_CERT_FILE=ca):
            self.assert_works(self.connect(node.address, tls=True))

        for tls in [True, f"{theirs}/ca.pem"]:
            with self.fails("08001", "certificate verify failed"):
                windrow.connect(node.address, tls=tls)
        with self.fails("08001", "cannot read the CA file"):
            windrow.connect(node.address, tls=f"{ours}/missing.pem")
        with self.fails("08001"):
            windrow.connect(self.node.address, tls=ca, connect_timeout=0.1)

    def test_a_certificate_for_another_host_is_refused(self):
        other = self.certificates("db.example")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(f"{other}/node.pem", f"{other}/node.key")
        # Every certificate that the command makes names 127.0.0.1 too.
        with Handshaker("127.0.0.2", context) as server, self.fails("08001", "mismatch"):
            windrow.connect(server.address, tls=f"{other}/ca.pem")
