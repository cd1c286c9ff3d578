"""The running app: who is answered, its worker process, and two apps side by side."""

import asyncio
import http.client
import time
from urllib.parse import urlsplit

import pytest
from app_work import EXAMPLE
from browser import running
from click.testing import CliRunner

from harvestopt import InputError
from harvestopt.interface.app import exchange
from harvestopt.interface.app.choices import Choices
from harvestopt.interface.app.session import Desk
from harvestopt.interface.app.store import Store
from harvestopt.interface.app.work import Work
from harvestopt.interface.app.worker import StoppedError
from harvestopt.interface.cli import main

pytestmark = pytest.mark.usefixtures("app_home")


@pytest.mark.smoke
def test_only_the_address_with_its_secret_is_answered(tmp_path):
    with running(tmp_path) as app:
        address = urlsplit(app.address)
        socket = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
        socket["Sec-WebSocket-Key"] = "MDEyMzQ1Njc4OWFiY2RlZg=="

        def answer(path, headers=(), method="GET"):
            connection = http.client.HTTPConnection(address.netloc, timeout=60)
            connection.request(method, path, headers=dict(headers))
            response = connection.getresponse()
            connection.close()
            return response

        assert address.hostname == "127.0.0.1" and len(address.path) > 30
        assert "default-src 'self'" in answer(address.path).headers["Content-Security-Policy"]
        assert [answer(address.path + file).status for file in ("", "app.js")] == [200, 200]
        assert answer(f"{address.path}websocket/", socket | {"Origin": f"http://{address.netloc}"}).status == 101
        refused = [
            *(answer(path) for path in ("/", "/app.js", address.path[:-2] + "/", f"/x{address.path}")),
            answer(address.path, {"Host": "example.org"}),
            answer("/websocket/", socket),
            answer(f"{address.path}websocket/", socket | {"Origin": "http://example.org"}),
        ]
        assert {response.status for response in refused} == {403}
        assert answer(f"{address.path}session/x/upload/y", {"Content-Length": "50000001"}, "POST").status == 413
        taken = CliRunner().invoke(main, ["app", "--port", str(address.port), "--no-browser"])
        assert taken.exit_code == 2 and "Give another --port" in taken.stderr
    assert (tmp_path / "harvestopt" / "app").stat().st_mode & 0o077 == 0


def test_stopping_the_worker_drops_the_job_that_waits():
    async def stopped(worker):
        jobs = [asyncio.create_task(worker.call("en", time.sleep, 5)) for _ in range(2)]
        await asyncio.sleep(0)
        worker.stop()
        return await asyncio.gather(*jobs, return_exceptions=True)

    assert list(map(type, asyncio.run(stopped(Work(Store.named(), Choices()).worker)))) == [StoppedError] * 2


def test_two_running_apps_do_not_share_a_work():
    name = exchange.from_upload(EXAMPLE, "herd.toml").folder.name
    first, second = Desk(None), Desk(None)
    assert first.work(name, "en") is first.work(name, "en")
    for action in (lambda: second.work(name, "en"), lambda: second.delete(name)):
        with pytest.raises(InputError, match="another running app"):
            action()
