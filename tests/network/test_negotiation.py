import pytest
from pydicom import uid
from pynetdicom import AllStoragePresentationContexts, build_context
from pynetdicom import sop_class as classes

from publisher._errors import UsageError
from publisher.dicom._instance import IMPLEMENTATION_CLASS_UID
from publisher.dicom._syntaxes import ACCEPTED_SYNTAXES
from publisher.network._negotiation import is_storage_class
from tests.support.dicom_server import item
from tests.support.samples import image

CT, MR, PRIVATE = uid.CTImageStorage, uid.MRImageStorage, "1.2.840.113619.4.26"
EXPLICIT, IMPLICIT = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian
BIG, LOSSLESS, LOSSY = uid.ExplicitVRBigEndian, uid.JPEGLosslessSV1, uid.JPEGBaseline8Bit


def outcomes(listener, *proposals, calling="TESTER"):
    """For each proposal, the accepted syntax or the reason for refusal."""
    contexts = [build_context(*proposal) for proposal in proposals]
    with listener.association([*contexts, build_context(classes.Verification)], calling) as link:
        answers = sorted(
            link.accepted_contexts + link.rejected_contexts, key=lambda c: c.context_id
        )
        return [answer.result or answer.transfer_syntax[0] for answer in answers[:-1]]


def test_choice_of_syntax(listen):
    table = [
        ([IMPLICIT, BIG, EXPLICIT], EXPLICIT),
        ([BIG, IMPLICIT], IMPLICIT),
        ([IMPLICIT, LOSSLESS, EXPLICIT], EXPLICIT),
        ([LOSSLESS, EXPLICIT], LOSSLESS),
        (["1.2.3.4", LOSSLESS, IMPLICIT], LOSSLESS),
        ([LOSSY, LOSSLESS, IMPLICIT], IMPLICIT),
        ([LOSSY, uid.RLELossless], uid.RLELossless),
        ([uid.JPEG2000, uid.JPEG2000Lossless], uid.JPEG2000Lossless),
        ([uid.JPEGLSNearLossless, BIG], BIG),
        ([LOSSY, uid.JPEG2000], LOSSY),
        (["1.2.840.113619.5.2"], 4),
        ([uid.JPIPHTJ2KReferenced], 4),
    ]
    assert outcomes(listen(), *[(CT, offer) for offer, _ in table]) == [end for _, end in table]


def test_a_syntax_with_its_own_context_leaves_the_mixed_one_uncompressed(listen):
    proposals = (CT, [LOSSLESS, EXPLICIT]), (CT, [LOSSLESS]), (MR, [LOSSLESS, EXPLICIT])
    assert outcomes(listen(), *proposals) == [EXPLICIT, LOSSLESS, LOSSLESS]


def test_every_known_syntax_is_accepted_alone(listen):
    assert outcomes(listen(), *[(CT, [s]) for s in ACCEPTED_SYNTAXES]) == list(ACCEPTED_SYNTAXES)


def test_storage_classes():
    retired = "1.27 1.29 1.30 4.1.1.3 4.1.1.5 4.1.1.6 4.1.1.8 4.1.1.9 4.1.1.10 4.1.1.11 4.1.1.12.3"
    others = " 4.1.1.77.1 4.1.1.77.2 4.1.1.129 4.1.1.40 4.38.1 4.39.1 4.34.7 4.43.1 4.1.1.999.1"
    stored = ["1.2.840.10008.5.1." + end for end in (retired + others).split()]
    stored += [context.abstract_syntax for context in AllStoragePresentationContexts]
    assert [each for each in stored if not is_storage_class(each)] == []


def test_other_standard_classes_are_refused(listen):
    refused = [
        classes.StudyRootQueryRetrieveInformationModelFind,
        classes.ModalityWorklistInformationFind,
        classes.BasicGrayscalePrintManagementMeta,
        classes.StorageCommitmentPushModel,
        classes.ModalityPerformedProcedureStep,
        classes.ProtocolApprovalInformationModelFind,
        uid.MediaStorageDirectoryStorage,
        "1.2.840.10008.99",
    ]
    assert outcomes(listen(), *[(each, [IMPLICIT]) for each in refused]) == [3] * len(refused)


def test_lists_globally_and_by_title(listen):
    listener = listen(
        private_classes=False,
        transfer_syntaxes=["ImplicitVRLittleEndian", EXPLICIT],
        callers={
            "us1": {"transfer_syntaxes": ["JPEGBaseline8Bit", EXPLICIT], "private_classes": True},
            "mr1": {"sop_classes": ["MRImageStorage", PRIVATE], "transfer_syntaxes": []},
        },
    )
    proposals = (CT, [EXPLICIT, LOSSY, IMPLICIT]), (MR, [LOSSLESS]), (PRIVATE, [EXPLICIT])
    assert outcomes(listener, *proposals) == [IMPLICIT, 4, 3]
    assert outcomes(listener, *proposals, calling="US1") == [LOSSY, 4, EXPLICIT]
    assert outcomes(listener, *proposals, calling="Mr1") == [3, LOSSLESS, EXPLICIT]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sop_classes": ["BasicFilmSession"]}, r"BasicFilmSession is no storage class.*\[dicom\]"),
        ({"callers": {"a": {"transfer_syntaxes": ["1.2.3"]}}}, r"1\.2\.3 .*\[dicom.callers.A\]"),
    ],
)
def test_entries_that_could_not_take_effect(listen, settings, message):
    with pytest.raises(UsageError, match=message):
        listen(**settings)


def test_what_we_announce(listen):
    listener = listen(max_pdu=32768, callers={"OLD": {"max_pdu": 4096}})
    for calling, size in (("NEW", 32768), ("OLD", 4096)):
        with listener.association([build_context(CT)], calling) as link:
            assert link.acceptor.maximum_length == size
            assert link.acceptor.implementation_class_uid == IMPLEMENTATION_CLASS_UID


def test_padded_uids_and_unknown_items_are_tolerated(listen, call):
    user = item(0x53, bytes([0, 5, 0, 5])) + item(0x58, b"\1\0\0\1a\0\0") + item(0x7F, b"vendor")
    caller = call(listen()).associate([(CT + "\0", [EXPLICIT + " "])], user=user, version=3)
    assert caller.store(image()).Status == 0
