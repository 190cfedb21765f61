"""Times searches of a large catalog over HTTP: `python -m tests.benchmarks.search`.

The catalog's rows are generated, without files. Exits with 1 if a median is over the goal.
"""

import argparse
import random
import statistics
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from publisher.archive._finding import index_words
from tests.console.desk import Site

GOAL_MS = 100
SYLLABLES = "an ber cho dé el fa gar hü is jo ka lø mül ner o pé ri son ta vić".split()  # noqa: SIM905
KINDS = [("CT", "CT head"), ("MR", "MR knee, left"), ("CR", "Chest"), ("US", "Abdomen")]
SEARCHES = {
    "nothing typed": {},
    "one letter": {"q": "m"},
    "name without accents": {"q": "mulner"},
    "given name first": {"q": "jo mül"},
    "patient ID": {"q": "P0012345"},
    "accession number": {"q": "A00054321"},
    "date": {"q": "29.2.2024"},
    "modality and dates": {"modality": "MR", "since": "2023-01-01", "until": "2023-06-30"},
    "no match": {"q": "zzzz"},
    "a far page": {"q": "ct", "offset": 20_000, "page": 1001},
}


def fill(database, count):
    rng = random.Random(1)

    def word():
        return "".join(rng.choices(SYLLABLES, k=rng.randint(2, 4))).title()

    def day(first, span):
        return f"{first + timedelta(rng.randrange(span)):%Y%m%d}"

    people = count // 2 + 1
    with database.write() as db:
        db.executemany(
            "INSERT INTO patients (id, key, patient_id, issuer, name, birth_date, sex)"
            " VALUES (?, ?, ?, '', ?, ?, 'F')",
            [
                (n, n, f"P{n:07}", f"{word()}^{word()}", day(date(1930, 1, 1), 30_000))
                for n in range(people)
            ],
        )
        for n in range(count):
            modality, description = rng.choice(KINDS)
            patient, taken = rng.randrange(people), day(date(2020, 1, 1), 2000)
            db.execute(
                "INSERT INTO studies (id, uid, patient, date, time, study_id, accession,"
                " description, instances, size, received_at, calling_ae, called_ae)"
                " VALUES (?, ?, ?, ?, '', '', ?, ?, 300, 1e8, 1.7e9, 'CT', 'DEFAULT')",
                (n, f"2.25.{n}", patient, taken, f"A{n:08}", description),
            )
            db.executemany(
                "INSERT INTO series (study, uid, modality, description, instances, size)"
                " VALUES (?, ?, ?, '', 100, 1)",
                [(n, f"2.25.{n}.{k}", modality) for k in range(3)],
            )
            db.execute(
                "INSERT INTO instances VALUES"
                " (?1, 1, ?2, ?1, 0, '', '2.25.9.' || ?1, '', 1, 1, 1, '', 0, 1, 1, '', '', x'')",
                (n, patient),
            )


def median_ms(client, address, query):
    times = []
    for _ in range(9):
        start = time.perf_counter()
        client.get(address, params=query).raise_for_status()
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100_000)
    count = parser.parse_args().studies
    slowest = 0
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
        fill(site.archive.database, count)
        start = time.perf_counter()
        index_words(site.archive.database)
        print(f"{count:,} studies, indexed once in {time.perf_counter() - start:.1f} s")
        print(f"{'Median of 9':24}{'matches':>9}{'API ms':>9}{'page ms':>9}")
        for title, query in SEARCHES.items():
            total = site.api.get("/studies", params=query).json()["total"]
            assert bool(total) == (title != "no match") or count < 100_000, title
            api, page = (median_ms(site.api, each, query) for each in ("/studies", site.url + "/"))
            print(f"{title:24}{total:9,}{api:9.1f}{page:9.1f}")
            slowest = max(slowest, api, page)
    print(f"Slowest: {slowest:.0f} ms; the goal is under {GOAL_MS} ms.")
    return slowest >= GOAL_MS


if __name__ == "__main__":
    sys.exit(main())
