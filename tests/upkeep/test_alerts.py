import json
import ssl

import pytest
from aiosmtpd.smtp import AuthResult

from hardware._recorder import Status, Supply
from publisher.jobs._stock import Stock
from publisher.settings._upkeep import RetentionSettings
from publisher.upkeep._alerts import CHANNELS, Courier, Lookout, undelivered
from publisher.upkeep._space import assess
from tests.upkeep.studies import damaged, part


class Watch:
    def __init__(self, bench, **alerts):
        self.bench, self.ticks = bench, 0
        bench.restart(alerts=alerts)
        self.database = database = bench.archive.database
        self.lookout = Lookout(bench.home, database)
        self.couriers = [Courier(bench.home, database, c, lambda: self.ticks) for c in CHANNELS]

    def look(self, free_mb=1000, ink_low=None, fault=""):
        supplies = () if ink_low is None else (Supply("Cyan", "4%", ink_low),)
        space = assess(RetentionSettings(), 10**9, free_mb * 10**6, 0)
        self.lookout.jobs()
        stock = Stock("robot", False, False, Status(supplies=supplies))
        self.lookout.conditions(space, [stock], {"tidying up": fault})
        for courier in self.couriers:
            courier.deliver_due()


def hold(bench):
    job = bench.order(damaged(7))
    assert bench.work()[-1].state == "held"
    return job


def events(hook):
    return [each["event"] for each in hook.alerts]


def test_each_hold_and_failure_is_told_once_and_names_no_patient(bench, hook):
    Watch(bench, webhook=hook.url)
    job = hold(bench)
    bench.queue.set_priority(job.id, 5, "tester")
    bench.queue.retry(job.id, "tester")
    bench.fault("write-error")
    bench.order(part(8))
    bench.work()
    for _ in range(2):
        Watch(bench, webhook=hook.url).look()
    told = [(each["event"], each["job"]) for each in hook.alerts]
    assert told == [("job_held", 1), ("job_held", 1), ("job_failed", 2)]
    assert "discpub jobs show 1" in hook.alerts[0]["text"]
    for detail in ("Patient", "P7", "A7", "2.25.7", "1.2.826"):
        assert detail not in json.dumps(hook.alerts)


def test_a_new_channel_hears_of_standing_conditions_but_not_of_past_jobs(bench, hook):
    hold(bench)
    Watch(bench).look(ink_low=True)
    Watch(bench, webhook=hook.url).look(ink_low=True)
    assert events(hook) == ["supply_low"]


def test_a_condition_is_told_again_only_after_it_has_been_seen_to_end(bench, hook):
    Watch(bench, webhook=hook.url).look(ink_low=True, fault="no")
    watch = Watch(bench, webhook=hook.url)
    for low in (None, True, False, True):
        watch.look(ink_low=low, fault="no")
    for free_mb in (99, 101, 99, 60, 90, 60, 500, 99):
        watch.look(free_mb)
    assert events(hook) == [
        *("upkeep_failed", "supply_low", "supply_low"),
        *("space_low", "space_full", "space_low"),
    ]


@pytest.mark.parametrize("status", [500, 302])
def test_an_alert_is_retried_after_a_pause_and_after_a_restart(bench, hook, status, caplog):
    hook.statuses += [status, status]
    watch = Watch(bench, webhook=hook.url)
    hold(bench)
    watch.look()
    watch.look()
    assert len(hook.tried) == 1
    watch.ticks += 3
    watch.look()
    count, (fault,) = undelivered(watch.database)
    assert (count, len(hook.tried)) == (1, 2)
    assert f"answered {status}" in fault
    assert "s3cret" not in fault + caplog.text
    watch = Watch(bench, webhook=hook.url)
    watch.look()
    assert hook.alerts == hook.tried[:1]
    assert undelivered(watch.database) == (0, [])


def test_an_alert_that_is_always_refused_blocks_no_other_and_is_given_up(bench, hook, monkeypatch):
    monkeypatch.setattr("publisher.upkeep._alerts._MOST_ATTEMPTS", 2)
    hook.statuses += [400, 200, 400]
    watch = Watch(bench, webhook=hook.url)
    hold(bench)
    hold(bench)
    watch.look()
    watch.ticks += 3
    watch.look()
    assert [each["job"] for each in hook.alerts] == [2]
    assert undelivered(watch.database) == (0, [])


def test_an_account_in_the_url_is_sent_as_basic_authentication(bench, hook):
    Watch(bench, webhook=hook.url.replace("//", "//me:p%40ss@")).look(0)
    assert hook.headers["Authorization"] == "Basic bWU6cEBzcw=="


def test_mail_goes_out_once_although_the_webhook_fails(bench, hook, mail_server):
    keys, inbox = mail_server()
    hook.statuses += [500]
    watch = Watch(bench, webhook=hook.url, **keys)
    hold(bench)
    watch.look()
    watch.ticks += 3
    watch.look()
    ((recipients, message),) = inbox
    assert recipients == keys["email_to"]
    assert message["Subject"].endswith(": Job 1 is held")
    assert message.get_content().strip() == hook.alerts[0]["text"]


@pytest.mark.filterwarnings("ignore:.*(login_data|Requiring AUTH)")
@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_a_password_goes_only_to_a_trusted_mail_server(
    bench, mail_server, certificate, tmp_path, monkeypatch, security
):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem := certificate(tmp_path / "mail.pem"))
    logins = []
    keys, inbox = mail_server(
        **{"tls_context" if security == "starttls" else "ssl_context": context},
        authenticator=lambda *given: logins.append(tuple(given[-1])) or AuthResult(success=True),
        auth_require_tls=False,
    )
    keys |= {"smtp_security": security, "smtp_user": "me", "smtp_password": "word"}
    watch = Watch(bench, **keys)
    watch.look(0)
    assert "CERTIFICATE_VERIFY_FAILED" in undelivered(watch.database)[1][0]
    assert not logins
    monkeypatch.setenv("SSL_CERT_FILE", str(pem))
    watch.ticks += 3
    watch.look(0)
    assert (logins, len(inbox)) == ([(b"me", b"word")], 1)
