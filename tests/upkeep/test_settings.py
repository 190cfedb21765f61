import pytest

from publisher._errors import UsageError
from publisher.settings._home import Home
from publisher.settings._upkeep import syslog_address
from tests.support.appliance import write_settings

MAIL = {"email_to": ["it@example.org"], "smtp_host": "mail"}


@pytest.mark.parametrize(
    ("section", "keys", "advice"),
    [
        ("retention", {"keep_days": 0}, "greater than 0"),
        ("archive", {"schedule": "0 2 * * *"}, 'like "02:00"'),
        ("archive", {"schedule": "24:00"}, 'like "02:00"'),
        ("archive", {"schedule": "31 02:00"}, "1 to 28"),
        ("alerts", {"webhook": "ftp://example.org/s3cret"}, "like https://"),
        ("alerts", {"webhook": "https://example.org/s3cret x"}, "without spaces"),
        ("alerts", {"email_to": ["it@example.org"]}, "needs both"),
        ("alerts", MAIL | {"email_from": "a@example.org\nBcc: b"}, "no e-mail address"),
        ("alerts", MAIL | {"smtp_password": "s3cret"}, "or neither"),
        (
            "alerts",
            MAIL | {"smtp_user": "me", "smtp_password": "s3cret", "smtp_security": "none"},
            "in the clear",
        ),
        ("log", {"syslog": "logs:99999"}, 'like "/dev/log"'),
    ],
)
def test_a_wrong_setting_says_what_to_write_and_gives_no_secret_away(
    tmp_path, section, keys, advice
):
    write_settings(tmp_path, **{section: keys})
    with pytest.raises(UsageError, match=advice) as raised:
        _ = Home(tmp_path).settings
    assert "s3cret" not in str(raised.value)


def test_syslog_addresses():
    texts = ("/dev/log", "logs", "10.1.2.3:1514", "[::1]:1514")
    expected = ["/dev/log", ("logs", 514), ("10.1.2.3", 1514), ("::1", 1514)]
    assert [syslog_address(each) for each in texts] == expected
