"""`fieldcast run` as a real process."""

import re
import signal
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from fieldcast.stream.service.faults import RESTORE_FAILED
from tests.support.brokers import SCRIPTS, free_port, wait_until

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Service:
    """Runs `config`, a dict, from `folder`. As a context it starts, gets ready, and is killed.

    The page gets a free port, and so does the embedded broker if `config` names no other.
    `command` stands in for `fieldcast`, and `options` go to `subprocess.Popen`.

    The service outlives a snapshot that it cannot restore, so a test could pass without noticing.
    Such a run fails the test when it ends, unless `expects_failed_restore` is set.
    """

    def __init__(self, folder, config, *arguments, command=None, **options):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config = {"http": {"listen": f"127.0.0.1:{free_port()}"}, **config}
        if "url" not in config.get("mqtt", {}):
            self.config["mqtt"] = {"listen": "127.0.0.1:0", **config.get("mqtt", {})}
        self.page = f"http://{self.config['http']['listen']}"
        self.path = self.folder / "fieldcast.toml"
        self.command = [*(command or [SCRIPTS / "fieldcast"]), "run", self.path, *arguments]
        self.options = options
        self.process = None
        self.expects_failed_restore = False
        self._log = self.folder / f"service-{self.page.rpartition(':')[2]}.log"

    def start(self, ready=True):
        """Writes `config` afresh, so a test may change it between runs."""
        if self.process:  # The last run may have ended by itself.
            self._check_restore()
        self.path.write_text(tomli_w.dumps(self.config), encoding="utf-8")
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, **self.options)
        if ready:
            self.wait_until(self.is_ready, "the service to be ready")
        return self

    def stop(self):
        """SIGTERM; gives the exit code."""
        self.process.send_signal(signal.SIGTERM)
        code = self.process.wait(120)
        self._check_restore()
        return code

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._check_restore()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        """Of the latest run."""
        return self._log.read_text(encoding="utf-8")

    @property
    def url(self):
        """The broker's, embedded or not."""
        return self.config["mqtt"].get("url") or re.search(r"mqtt://[\d.:]+\d", self.log)[0]

    def get(self, route):
        """(status, body); the status is 0 while nothing listens."""
        try:
            with _DIRECT.open(self.page + route, timeout=60) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()
        except OSError:
            return 0, b""

    def is_ready(self):
        return self.get("/readyz")[0] == 200

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        lines = self.get("/metrics")[1].decode().splitlines()
        text = "\n".join(line for line in lines if line.startswith(name))
        return sum(
            sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def wait_until(self, condition, what="the condition", timeout=120):
        """As `wait_until`, but it fails at once, with the log, if the service has ended."""

        def holds():
            if self.process.poll() is not None:
                raise RuntimeError(f"the service ended with {self.process.returncode}:\n{self.log}")
            return condition()

        try:
            return wait_until(holds, what, timeout)
        except TimeoutError as error:
            raise TimeoutError(f"{error}:\n{self.log}") from None

    def wait_for_messages(self, count, timeout=120, **labels):
        """Until this run has dealt with `count` messages that have these labels."""
        self.wait_until(
            lambda: self.metric("fieldcast_messages_total", **labels) >= count,
            f"{count} messages",
            timeout,
        )

    def _check_restore(self):
        failed = RESTORE_FAILED in self.log
        assert self.expects_failed_restore or not failed, f"a restore failed:\n{self.log}"
