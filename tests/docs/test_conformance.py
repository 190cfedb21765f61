"""What the conformance statement says is provided is what a running appliance negotiates."""

import re

from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, UID_dictionary
from pynetdicom import AE, build_context

from tests.support.appliance import Served
from tests.support.tools import ROOT, free_port

ACCEPTED, CLASS_NOT_SUPPORTED, SYNTAX_NOT_SUPPORTED = 0, 3, 4
VERIFICATION, CT = "1.2.840.10008.1.1", "1.2.840.10008.5.1.4.1.1.2"


def stated(name):
    """The last cell of each row of one of the page's tables, by the UID in its second."""
    page = (ROOT / "docs/conformance.md").read_text()
    block = page.partition(f"<!-- generated: {name} -->")[2].partition("<!-- end -->")[0]
    return dict(re.findall(r"^\| [^|]+ \| ([\d.]+) \|(?:.*\|)? ([^|]+) \|$", block, re.MULTILINE))


def standard(*kinds):
    return {uid for uid, (name, kind, *_) in UID_dictionary.items() if name and kind in kinds}


def negotiated(port, title, proposals):
    """The result for each pair of a SOP class and a transfer syntax."""
    results = []
    for start in range(0, len(proposals), 127):
        # Verification keeps the association up when nothing else is accepted.
        some = [(VERIFICATION, ImplicitVRLittleEndian), *proposals[start : start + 127]]
        link = AE(title).associate("127.0.0.1", port, [build_context(*each) for each in some])
        assert link.is_established
        answers = link.accepted_contexts + link.rejected_contexts
        link.release()
        results += [each.result for each in sorted(answers, key=lambda c: c.context_id)[1:]]
    return dict(zip(proposals, results, strict=True))


def test_just_the_stated_classes_and_syntaxes_are_negotiated(tmp_path):
    roles = stated("network-services") | dict.fromkeys(stated("storage-classes"), "Yes")
    assert set(roles.values()) == {"Yes", "To peers", "Option", "No"}
    classes = [
        (uid, ExplicitVRLittleEndian)
        for uid in sorted(standard("SOP Class", "Meta SOP Class") | roles.keys())
    ]
    assert len(classes) > len(roles), "some classes that the statement does not list are tried"
    listed = stated("transfer-syntaxes")
    syntaxes = [(CT, uid) for uid in sorted(standard("Transfer Syntax") | listed.keys())]

    def expected(*offered):
        return {
            each: ACCEPTED if roles.get(each[0]) in offered else CLASS_NOT_SUPPORTED
            for each in classes
        }

    peers = {"known": {"ae_title": "KNOWN", "host": "127.0.0.1", "port": free_port()}}
    on = {"enabled": True}
    with Served(tmp_path / "home", peers=peers, mpps=on, worklist=on) as served:
        assert negotiated(served.port, "KNOWN", classes) == expected("Yes", "To peers", "Option")
        # The options admit any program on this machine.
        assert negotiated(served.port, "STRANGER", classes) == expected("Yes", "Option")
        assert negotiated(served.port, "STRANGER", syntaxes) == {
            each: ACCEPTED if each[1] in listed else SYNTAX_NOT_SUPPORTED for each in syntaxes
        }
