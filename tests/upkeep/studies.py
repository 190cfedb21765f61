"""Small studies, numbered so that a test can say which are left."""

from tests.support.samples import image


def part(number, **attributes):
    """One more instance of study `number`, which is of patient `number`."""
    own = {
        "StudyInstanceUID": f"2.25.{number}",
        "SeriesInstanceUID": f"2.25.{number}.1",
        "PatientID": f"P{number}",
        "AccessionNumber": f"A{number}",
    }
    return image(**own | attributes)


def damaged(number):
    return part(number, PixelData=bytes(20))


def stored(bench):
    return sorted(int(each.study.uid.split(".")[-1]) for each in bench.archive.studies())


def keep(bench, *datasets):
    """Store these as complete, with no job."""
    delivery = bench.archive.import_delivery()
    instances = bench.send(*datasets, delivery=delivery)
    delivery.close()
    return instances
