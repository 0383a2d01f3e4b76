"""The status page, in headless Chromium. Usage: python3 with_chromium.py http://USER:PASSWORD@HOST:PORT/

It expects three nodes, of which the third is down, the two tables named below, a query that keeps running, and a
session that waits for an advisory lock.
"""

import fcntl
import itertools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

SCRIPT, IMAGE, BOLD = "<script>", "<img src=x onerror=document.title='hit'>", "<b>bold</b>"


class Tab:
    """Speaks the DevTools protocol: JSON messages that end in a zero byte."""

    def __init__(self, commands, replies):
        self.commands, self.replies, self.unread = commands, replies, b""
        self.ids, self.events, self.session = itertools.count(1), [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Network", "Runtime", "Log"]:
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        sent = next(self.ids)
        self.commands.write(json.dumps({"id": sent, "method": method, "params": params, **self.session}) + "\0")
        self.commands.flush()
        while (message := self.receive()).get("id") != sent:
            self.events.append(message)
        assert "error" not in message, (method, message)
        return message["result"]

    def receive(self):
        while b"\0" not in self.unread:
            more = self.replies.read1()
            assert more, "Chromium has exited"
            self.unread += more
        message, self.unread = self.unread.split(b"\0", 1)
        return json.loads(message)

    def seen(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def evaluate(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, (expression, answer)
        return answer["result"].get("value")

    def each(self, selector, expression="e.textContent"):
        return self.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map(e => {expression})")

    def rows(self, section):
        # One look for the headings and the rows, since the page may be drawn anew between two.
        rows = self.each(f"#{section} tr", "[...e.cells].map(cell => cell.textContent)")
        return [dict(zip(rows[0], row)) for row in rows[1:]]

    def until(self, what, holds):
        deadline = time.monotonic() + 30
        while not holds():
            assert time.monotonic() < deadline, (what, self.each("body", "e.innerText"), self.seen("Log.entryAdded"))
            time.sleep(0.2)


@contextmanager
def chromium(host):
    (its_input, commands), (replies, its_output) = os.pipe(), os.pipe()
    # Chromium wants its pipes as descriptors 3 and 4. These copies are out of the way of that move.
    ends = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 20) for end in (its_input, its_output)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["bash", "-c", f'exec chromium "$@" 3<&{ends[0]} 4>&{ends[1]}', "-", "--headless", "--disable-gpu"]
        command += ["--remote-debugging-pipe", f"--user-data-dir={profile}", "--window-size=1280,900"]
        # The browser's own services must not reach for the network.
        command += ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
        command += [f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {host}", "--log-level=3"]
        # Its sandbox refuses to run as root.
        command += ["--no-sandbox"] if os.geteuid() == 0 else []
        browser = subprocess.Popen(command, pass_fds=ends, start_new_session=True)
        for end in [its_input, its_output, *ends]:
            os.close(end)
        try:
            with open(commands, "w") as writer, open(replies, "rb") as reader:
                yield Tab(writer, reader)
        finally:
            os.killpg(browser.pid, signal.SIGKILL)
            browser.wait()


def check_facts(tab):
    def states():
        return {row["Node"]: row["State"] for row in tab.rows("nodes")}

    tab.until("node 3 is down", lambda: states() == {"1": "up", "2": "up", "3": "down"})
    tab.until("the verdict", lambda: tab.each("#health .badge") == ["Degraded"])
    assert "Node 3 is down." in tab.each("#health")[0], tab.each("#health")
    tab.until("the rows", lambda: (SCRIPT, "3") in [(row["Name"], row["Rows"]) for row in tab.rows("tables")])
    assert IMAGE in [row["Name"] for row in tab.rows("tables")], tab.rows("tables")
    tab.until("the query", lambda: any(BOLD in text for text in tab.each("#queries td code")))
    tab.until("the wait", lambda: [row["Wants"] for row in tab.rows("waits")] == ["an advisory key"])
    assert tab.rows("waits")[0]["Waits for"].endswith("(windrow on node 2, idle)"), tab.rows("waits")


def check_drawings(tab):
    assert {SCRIPT, IMAGE} <= set(tab.each("#map h3")), tab.each("#map h3")
    shards = sum(int(row["Shards"]) for row in tab.rows("tables"))
    tab.until(
        "a leader for each shard", lambda: len(tab.each("#map .leader")) == len(tab.each("#map .shard")) >= shards
    )
    tab.until("the replicas on node 3", lambda: tab.each("#map .lagging"))
    assert all(tab.each("#map .leader", "e.getBoundingClientRect().width > 0"))
    for chart in ["statements", "rows", "latency"]:
        lines = f"#{chart} > svg .line"
        tab.until(chart, lambda lines=lines: any(tab.each(lines, "e.getAttribute('d')")))
        assert not any("NaN" in path for path in tab.each(lines, "e.getAttribute('d')")), chart
        assert {"now", "−1 min"} <= set(tab.each(f"#{chart} > svg text")), chart
    # The policy admits the style sheet only if its hash is right.
    assert tab.each("main", "getComputedStyle(e).display") == ["grid"]


def check_nothing_got_in(tab, address):
    assert len(tab.each("script")) == 1 and not tab.each("img, [onerror], #queries b")
    assert tab.evaluate("document.title").endswith("Windrow")
    urls = [urlsplit(sent["request"]["url"]) for sent in tab.seen("Network.requestWillBeSent")]
    loaded = {(url.hostname, url.port, url.path) for url in urls if url.scheme != "data"}
    assert loaded == {(address.hostname, address.port, path) for path in ["/", "/status.json"]}, loaded
    refused = [logged for logged in tab.seen("Log.entryAdded") if logged["entry"]["source"] == "security"]
    failures = [*refused, *tab.seen("Runtime.exceptionThrown"), *tab.seen("Runtime.consoleAPICalled")]
    assert not failures, failures


def check_filter(tab):
    tab.evaluate("document.getElementById('filter').focus()")
    tab.call("Input.insertText", text="<SCR")
    tab.until("the filter", lambda: [row["Name"] for row in tab.rows("tables")] == tab.each("#map h3") == [SCRIPT])


def check_silence(tab):
    for offline, verdict in [(True, "This node does not answer"), (False, "Degraded")]:
        tab.call(
            "Network.emulateNetworkConditions", offline=offline, latency=0, downloadThroughput=0, uploadThroughput=0
        )
        tab.until(verdict, lambda verdict=verdict: tab.each("#health .badge") == [verdict])
        assert bool(tab.each("main.stale")) == offline


def main(url):
    # A browser that hangs would otherwise block a read for ever.
    signal.signal(signal.SIGALRM, lambda *_: sys.exit("Chromium took more than three minutes"))
    signal.alarm(180)
    address = urlsplit(url)
    with chromium(address.hostname) as tab:
        opened = tab.call("Page.navigate", url=url)
        assert "errorText" not in opened, opened
        check_facts(tab)
        check_drawings(tab)
        check_nothing_got_in(tab, address)
        check_filter(tab)
        check_silence(tab)


if __name__ == "__main__":
    main(*sys.argv[1:])
