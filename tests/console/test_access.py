import json
import re
import socket
import ssl
import time
from pathlib import Path

import pytest

import publisher.console
from publisher._errors import DiscpubError, UsageError
from publisher.console._accounts import Role
from publisher.console._errors import RefusedError
from publisher.console._sections import SECTIONS
from publisher.console._throttle import Throttle
from tests.console.desk import PASSWORD, Site, refused
from tests.support.appliance import Served
from tests.support.tools import discpub, run

CONSOLE = Path(publisher.console.__file__).parent
OPEN = {"/login", "/setup", "/api/v1/health", "/static/console.css", "/static/icon.svg"}


def routes(role=None):
    """Every method and path of every section, so that a new one is covered by itself."""
    for section in SECTIONS:
        for prefix, router in (("", section.pages), ("/api/v1", section.api)):
            for route in router.routes if role in (None, section.role) else ():
                for method in route.methods:
                    yield method, re.sub(r"{.*?}", "1", prefix + route.path)


def test_no_route_is_open(site):
    site.add_user("tech")
    described = site.api.get("/openapi.json").json()["paths"]
    walked = {*routes(), ("GET", "/api/v1/openapi.json"), ("GET", "/docs"), ("GET", "/login/..%2f")}
    walked |= {("GET", f"/static/{each.name}") for each in (CONSOLE / "static").iterdir()}
    assert {
        (method.upper(), re.sub(r"{.*?}", "1", path))
        for path, methods in described.items()
        for method in methods
    } <= walked
    assert len(walked) > 80
    strangers = [
        site.client(),
        site.client(headers={"Authorization": "Bearer discpub_wrong"}),
        site.client(cookies={f"discpub_{site.console.context.port}": "made-up"}),
    ]
    for method, path in walked:
        for stranger in strangers if path not in OPEN else ():
            answer = stranger.request(method, path)
            to_login = answer.headers.get("location", "").startswith("/login")
            assert answer.status_code == 401 or (answer.status_code == 303 and to_login), path
            assert "default-src 'none'" in answer.headers["content-security-policy"]


def test_every_change_needs_the_csrf_token_and_every_administrators_route_the_role(site):
    site.add_user("boss", Role.ADMINISTRATOR)
    site.add_user("tech")
    boss, tech = site.log_in("boss"), site.log_in("tech")
    for method, path in routes():
        if method != "GET" and path not in OPEN:
            for wrong in ("", tech.headers["X-CSRF-Token"]):
                answer = boss.request(method, path, headers={"X-CSRF-Token": wrong})
                assert refused(answer) == (403, "csrf"), path
    for method, path in [*routes(Role.ADMINISTRATOR), ("DELETE", "/api/v1/studies/1")]:
        assert tech.request(method, path).status_code == 403, path
    assert "/settings" not in tech.get("/").text
    assert "/settings" in boss.get("/").text
    login = {"name": "tech", "password": PASSWORD}
    for header in ({"Origin": "http://other.example"}, {"Sec-Fetch-Site": "cross-site"}):
        assert refused(site.client().post("/login", data=login, headers=header))[1] == "cross_site"


def test_no_route_fails_on_nonsense(site):
    site.job(site.order(study_uids=[site.study()]), "done")
    query = dict.fromkeys(("q", "uid", "study", "title", "selection", "version"), "\0'\"%<")
    for method, path in routes():
        for address in {path, re.sub("/1(?=/|$)", "/" + "9" * 30, path)}:
            for body in (b"", b"[", b'{"name": "\\ud800", "profile": "\\ud800"}'):
                headers = {"Content-Type": "application/json"}
                answer = site.admin.request(
                    method, site.url + address, params=query, content=body, headers=headers
                )
                assert answer.status_code < 500, (method, address, body)
                if method == "GET":
                    break


def test_the_first_administrator_comes_from_a_link_that_works_once(site):
    link, browser = site.console.setup_link(), site.client()
    form = {"key": link.split("key=")[1], "name": "Boss", "password": PASSWORD, "again": PASSWORD}
    assert browser.get("/setup").status_code == 403
    assert browser.post("/setup", data=form | {"key": "guess"}).status_code == 403
    assert browser.get("/login?key=").status_code == 200
    assert "differ" in browser.post("/setup", data=form | {"again": "other"}).text
    assert "10 to" in browser.post("/setup", data=form | {"password": "x", "again": "x"}).text
    cookie = browser.post("/setup", data=form).headers["set-cookie"].lower()
    assert "httponly" in cookie and "samesite=lax" in cookie
    assert browser.get("/settings/users").status_code == 200
    assert site.client().post("/setup", data=form | {"name": "second"}).status_code == 403
    assert site.console.setup_link() is None
    with site.archive.database.read() as db:
        dump = "\n".join(db.iterdump())
    assert "$argon2id$" in dump
    for secret in (PASSWORD, *browser.cookies.values(), site.api.headers["authorization"][7:]):
        assert secret not in dump


def test_a_login_leads_only_to_our_own_pages_and_guessing_is_throttled(site):
    site.add_user("tech")
    browser, form = site.client(), {"name": " TECH", "password": PASSWORD}
    for back in ("//other.example", "/\\other.example", "https://other.example", "/\t/other"):
        assert browser.post("/login", data=form | {"next": back}).headers["location"] == "/"
    assert browser.post("/login", data=form | {"next": "/queue"}).headers["location"] == "/queue"
    browser.post("/login", data={"name": "my secret typed here", "password": ""})
    guesses = [browser.post("/login", data=form | {"password": "guess"}) for _ in range(6)]
    assert [each.status_code for each in guesses] == [401] * 5 + [429]
    assert browser.post("/login", data=form).status_code == 429
    actors = [each["actor"] for each in site.audit(action="failed to log in")]
    assert actors == ["tech"] * 5 + ["(unknown name)"]
    assert browser.post("/login", data={"name": "x" * 20_000}).status_code == 413


def test_the_throttle_doubles_its_wait_and_locks_nobody_else_out():
    now = [0]
    throttle = Throttle(lambda: now[0])
    for _ in range(5):
        throttle.attempt("here", "tech")
    for wait in (15, 30, 60):
        now[0] += wait - 1
        with pytest.raises(RefusedError):
            throttle.attempt("here", "Tech")
        now[0] += 1
        throttle.attempt("here", "tech")
    for _ in range(100):
        throttle.attempt("there", "tech")
        throttle.succeeded("there", "tech")
    with pytest.raises(RefusedError):
        for number in range(30):
            throttle.attempt("here", f"name {number}")


def test_a_login_ends_when_idle_and_a_polling_page_does_not_keep_it(site):
    site.add_user("tech")
    now = [time.time()]
    site.accounts.clock = lambda: now[0]
    used, left = site.log_in("tech"), site.log_in("tech")
    now[0] += 29 * 60
    assert used.get("/").status_code == 200
    assert left.get("/queue", headers={"X-Requested-With": "poll"}).status_code == 200
    assert left.get("/picture", headers={"Accept": "image/png"}).status_code == 200
    now[0] += 2 * 60
    assert (used.get("/").status_code, left.get("/").status_code) == (200, 303)


def test_logging_out_a_new_password_and_removal_end_logins(site):
    site.add_user("boss", Role.ADMINISTRATOR)
    site.add_user("tech")
    own, other, leaving = (site.log_in("tech") for _ in range(3))
    copied = site.client(cookies=dict(leaving.cookies))
    assert leaving.delete("/api/v1/session").status_code == 204
    assert copied.get("/").status_code == 303
    change = {"current": "wrong", "password": "another long one"}
    assert refused(own.put("/api/v1/session/password", json=change)) == (403, "wrong_password")
    own.put("/api/v1/session/password", json=change | {"current": PASSWORD})
    assert (own.get("/").status_code, other.get("/").status_code) == (200, 303)
    site.admin.patch("/users/tech", json={"role": "administrator"})
    assert own.get("/settings/users").status_code == 200
    site.admin.delete("/users/tech")
    assert own.get("/").status_code == 303
    assert "only administrator" in site.admin.delete("/users/boss").text
    assert "only administrator" in site.admin.patch("/users/boss", json={"role": "technician"}).text
    for name in ("BOSS", "appliance", "x (token)", "a/b", ""):
        assert site.admin.post("/users", json={"name": name, "password": PASSWORD}).is_client_error
    site.admin.delete("/tokens/ris")
    assert site.api.get("/jobs").status_code == 401


def test_https(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    run(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-keyout", key, "-out", certificate, "-subj", "/CN=discpub"),
        *("-addext", "subjectAltName=IP:127.0.0.1"),
    )
    with Site(tmp_path, console={"certificate": str(certificate), "key": str(key)}) as site:
        site.add_user("tech")
        browser = site.client(verify=ssl.create_default_context(cafile=certificate))
        answer = browser.post("/login", data={"name": "tech", "password": PASSWORD})
        assert answer.url.scheme == "https" and "Secure" in answer.headers["set-cookie"]
    broken = Site(tmp_path, console={"certificate": str(key)})
    with pytest.raises(UsageError, match="certificate"), broken:
        pass


def test_a_port_in_use_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site = Site(tmp_path, console={"port": taken.getsockname()[1]})
        with pytest.raises(DiscpubError, match=r"in use.*\[console\]"), site:
            pass


def test_users_and_tokens_from_the_command_line(site):
    def command(*arguments, **options):
        return discpub(*arguments, "--home", site.home.path, **options)

    added = command("user", "add", "boss", "--password-stdin", input="the first password\n")
    assert "administrator" in added.stdout
    command("user", "password", "boss", "--password-stdin", input=PASSWORD)
    assert site.log_in("boss").get("/settings/users").status_code == 200
    assert "--password-stdin" in command("user", "add", "tech", input="", status=2).stderr
    assert [u["name"] for u in json.loads(command("user", "list", "--json").stdout)] == ["boss"]
    token = command("token", "add", "orders").stdout.strip()
    program = site.client(headers={"Authorization": f"Bearer {token}"})
    assert program.get("/api/v1/jobs").status_code == 200
    assert program.get("/api/v1/users").status_code == 403


def test_serve_announces_the_console_and_logs_no_search(tmp_path, site):
    with Served(tmp_path / "served", hl7={"enabled": True, "port": 0}) as served:
        assert re.search(r"HL7 +127.0.0.1 port [1-9]", served.announcement)
        assert served.announcement.splitlines()[-1].startswith("Recorders")
        link = re.search(r"Console +(\S+)\n.* (\1setup\?key=\S+)", served.announcement)
        assert site.client().get(link[2]).status_code == 200
        site.client().get(link[1] + "?q=Mustermann")
        served.stop()
    assert "Mustermann" not in served.log.read_text()


def test_no_page_has_inline_script_or_style_or_trusts_outside_text():
    for path in [*(CONSOLE / "templates").iterdir(), *(CONSOLE / "static").glob("*.js")]:
        banned = (
            r"<script(?![^>]* src=)|<style| style=|<[^>]* on[a-z]+=|\| *safe|innerHTML|https?://"
        )
        assert not re.search(banned, path.read_text()), path
