"""From outside: the commands, TLS, and an appliance that is killed."""

import json
import threading

from tests.cli.conftest import command  # noqa: F401
from tests.network.outbound.rig import PLAIN, Scripted, Site, datasets, files, own_port, push, uids
from tests.network.outbound.test_routes import call_back, committing, report_on, send
from tests.support.appliance import Served, write_profile, write_settings
from tests.support.peers import orthanc, storescp
from tests.support.tools import check_disc, free_port, run, wait_for


def test_from_a_search_to_a_disc_and_on_to_another_peer(shared_orthanc, tmp_path):
    pacs, study = shared_orthanc, datasets(PatientName="Cli^Carla", AccessionNumber="CLI1")
    sources, uid = files(tmp_path / "in", study), study[0].StudyInstanceUID
    pacs.send(sources)
    with storescp(tmp_path / "scp") as third, own_port() as dead:
        peers = {"pacs": pacs.settings(), "third": third.settings(search=False), "dead": dead}
        write_profile(tmp_path / "home", "DEFAULT", auto_record=True, **PLAIN)
        with Served(tmp_path / "home", peers=peers) as served:
            pacs.know("discpub", "DISCPUB", served.port)
            assert [each["name"] for each in served.listing("peers")] == list(peers)
            echoed = served.command("peers", "echo", status=1)
            assert "pacs answered" in echoed.stdout
            assert "dead: Cannot reach" in echoed.stderr
            found = served.command("find", "carla", "cli", "--study", uid, "--json", status=1)
            assert [s["instances"] for s in json.loads(found.stdout)[0]["series"]] == [3]
            assert "--peer" in served.command("retrieve", uid, status=1).stderr
            served.command("retrieve", "--accession", "CLI1", "--peer", "pacs")
            served.wait_for_jobs("done")
            check_disc(served.images(), sources)
            served.command("send", "third", uid)
            wait_for(lambda: served.query("SELECT 1 FROM routes WHERE state = 'done'"))
            assert [(r["peer"], r["transferred"]) for r in served.listing("routes")] == [
                ("third", 3)
            ]
            assert set(third.datasets()) == uids(study)
            wait_for(lambda: not served.query("SELECT 1 FROM arrivals"))
            served.wait_for_jobs("done")
            served.stop()
    assert "Carla" not in served.log.read_text()


def test_retrying_and_cancelling_a_route(site, command):  # noqa: F811
    def routes(*arguments, status=0):
        return command("routes", *arguments, "--home", site.path, status=status)

    with own_port() as dead, Scripted() as peer:
        site.know(pacs=dead | {"retry_hours": 0})
        kept, dropped = (site.route(send(site, datasets(1)), "failed") for _ in range(2))
        site.know(pacs=peer.settings())
        assert f"Route {dropped.id} is cancelled." in routes("cancel", dropped.id).out
        assert f"Route {kept.id} is pending." in routes("retry", kept.id).out
        site.route(kept, "done")
    assert len(peer.stored) == 1
    assert "nothing to retry" in routes("retry", dropped.id, status=2).err
    assert "already done" in routes("cancel", kept.id, status=2).err


def test_a_kill_loses_no_route_commitment_or_retrieval(tmp_path):
    home, port = tmp_path / "home", free_port()
    wanted, forwarded = datasets(), datasets(PatientID="P200")
    killed = threading.Event()
    with Scripted(wanted, port) as pacs, Scripted() as vault, own_port() as dead:
        pacs.before_sending = lambda e, d: (d is not wanted[2] or killed.wait(120)) and 0xFF00
        actions = committing(vault)
        peers = {"pacs": pacs.settings(), "vault": vault.settings(commitment=True, search=False)}
        write_profile(home, "DEFAULT", auto_record=True, forward_to=["vault"], **PLAIN)
        write_profile(home, "ON", forward_to=["vault", "late"], **PLAIN)
        with Served(home, dicom={"port": port}, peers=peers | {"late": dead}) as served:
            push(forwarded, port, "ON", "MODALITY")
            served.command("retrieve", wanted[0].StudyInstanceUID, "--peer", "pacs")
            wait_for(lambda: served.query("SELECT 1 FROM jobs WHERE activity LIKE '% 2 of 3'"))
            wait_for(lambda: actions and served.query("SELECT 1 FROM routes WHERE failing_since"))
            served.kill()
            killed.set()
            with storescp(tmp_path / "late") as late:
                write_settings(home, dicom={"port": port}, peers=peers | {"late": late.settings()})
                served.start()
                wait_for(lambda: len(actions) == 2, "a new request for commitment")
                assert call_back(served, "SCRIPTED", report_on(actions[1])) == 0
                wait_for(lambda: not served.query("SELECT 1 FROM routes WHERE state != 'done'"))
                assert set(late.datasets()) == uids(forwarded)
            wait_for(lambda: served.query("SELECT 1 FROM jobs WHERE state = 'done'"))
            wait_for(lambda: not served.query("SELECT 1 FROM arrivals"))
            assert [job["instances"] for job in served.wait_for_jobs("done")] == [3]
    assert sorted(vault.stored) == sorted(uids(forwarded))


def test_tls(tmp_path):
    for name in ("us", "peer"):
        run(
            *["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"],
            *["-keyout", tmp_path / f"{name}.key", "-out", tmp_path / f"{name}.crt"],
            *["-addext", "subjectAltName=IP:127.0.0.1"],
        )
    ours, key, theirs = (str(tmp_path / name) for name in ("us.crt", "peer.key", "peer.crt"))
    tls = {"certificate": ours, "key": str(tmp_path / "us.key"), "trusted": theirs}
    secured = {
        "DicomTlsEnabled": True,
        "DicomTlsCertificate": theirs,
        "DicomTlsPrivateKey": key,
        "DicomTlsTrustedCertificates": ours,
        "DicomAlwaysAllowFind": True,
        "DicomAlwaysAllowGet": True,
    }
    tls["incoming"] = "required"
    with (
        Site(tmp_path / "home", dicom={"tls": tls}) as site,
        orthanc(tmp_path / "orthanc", **secured) as pacs,
        storescp(tmp_path / "scp", "+tls", key, theirs, "+cf", ours) as third,
    ):
        peers = {"pacs": pacs.settings(tls=True, retrieve="get"), "third": third.settings(tls=True)}
        site.know({"tls": tls}, plain=pacs.settings(), **peers)
        study = datasets()
        for name in peers:
            site.route(send(site, study, name), "done")
        assert set(third.datasets()) == uids(study)
        job = site.retrieved(site.order(study))
        assert (job.state, job.instances) == ("queued", 3)
        assert "TLS" in site.find("plain", name="test").errors["plain"]
        # Both of these have Orthanc call us, and our listener takes nothing but TLS.
        pacs.know("discpub", "DISCPUB", site.port, UseDicomTls=True)
        site.know({"tls": tls}, pacs=pacs.settings(tls=True, retrieve="move", commitment=True))
        job = site.retrieved(site.order(study))
        assert (job.state, job.instances) == ("queued", 3)
        assert site.route(send(site, datasets(1)), "done").reason == "Sent and committed."
