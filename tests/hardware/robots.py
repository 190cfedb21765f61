"""Stand-ins for the robots' software, written from the protocols and sharing no driver code."""

import threading
from pathlib import Path

SHARE = "\\\\ROBOT-PC\\Aufträge"


class StandIn:
    """Takes each job a step further at every tick. `outcome` says how the next one ends."""

    def __init__(self, folder):
        self.folder = folder
        self.outcome = "good"
        self.blanks = 50
        self.held = False
        self.running = True
        self.jobs = {}
        self.discs = {}
        self.labels = {}
        self.states = {}
        self.submissions = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self.publish()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _run(self):
        while not self._stop.wait(0.02):
            if self.running:
                # The status file lags behind the job files, as the real ones do.
                self.publish()
                self.tick()

    def tick(self):
        for path in sorted(self.folder.glob("*.*")):
            job, stage = path.stem, path.suffix[1:]
            if stage == self.stages[0]:
                self.submissions += 1
                self.jobs[job] = self.parse(path)
                self.states[job] = "running"
            if stage in self.stages[:-1]:
                self.rename(path, self.stages[self.stages.index(stage) + 1])
            elif stage == "INP":
                outcome = "cancelled" if self.cancelled(job) else self.held or self.make(job)
                if outcome is not True:
                    self.states[job] = outcome
                    self.rename(path, "DON" if outcome in self.done else "ERR")

    def rename(self, path, stage):
        path.rename(path.with_suffix(f".{stage}"))

    def parse(self, path):
        text = path.read_bytes().decode("cp1252")
        assert text.count("\n") == text.count("\r\n")
        pairs = (line.partition("=") for line in text.splitlines())
        return {key.strip(): value.strip() for key, _, value in pairs}

    def local(self, name):
        if not name.startswith(SHARE + "\\"):
            return Path("/no such file")
        return self.folder.joinpath(*name.removeprefix(SHARE).split("\\"))

    def make(self, job):
        keys = self.jobs[job]
        if not self.local(keys[self.image_key]).exists():
            return "no image"
        if self.outcome == "good":
            self.discs[job] = self.local(keys[self.image_key]).read_bytes()
            if label := keys.get(self.label_key):
                self.labels[job] = self.local(label).read_bytes()
        return self.outcome

    def write(self, name, sections):
        lines = []
        for title, keys in sections.items():
            lines += [f"[{title}]", *(f"{key}={value}" for key, value in keys.items())]
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.with_name("new").write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))
        path.with_name("new").replace(path)


class Epson(StandIn):
    stages, done = ("JDF", "RJD", "INP"), ("good", "cancelled")
    image_key, label_key = "IMAGE", "LABEL"
    ink, pause = 80, None

    def parse(self, path):
        assert " =" not in path.read_text("cp1252")
        return {key: value for key, value in super().parse(path).items() if key.isupper()}

    def cancelled(self, job):
        for path in self.folder.glob("*.JCF"):
            if path.read_text().split() == ["[CANCEL]", f"JOB_ID={self.jobs[job]['JOB_ID']}"]:
                self.rename(path, "CDN")
                return True
        return False

    def publish(self):
        running = {"STATUS": 3, "ERROR": self.pause} if self.pause else {"STATUS": 2}
        states = {
            "running": {**running, "COMPLETION_NUMBER": 0},
            "good": {"STATUS": 4, "DETAIL_STATUS": 9, "COMPLETION_NUMBER": 1, "OUT_STACKER": 3},
            "cancelled": {"STATUS": 4, "DETAIL_STATUS": 12, "COMPLETION_NUMBER": 0},
            "bad": {"STATUS": 5, "ERROR": "CAN004", "ERRORDISC_NUMBER": 3, "COMPLETION_NUMBER": 0},
            "no image": {"STATUS": 6, "ERROR": "JDF1302"},
        }
        active = [job for job, state in self.states.items() if state == "running"]
        publisher = {
            "NAME": "PP-100 1",
            "STACKER1_SETTING": 1,
            "STACKER1": self.blanks,
            "STACKER2_SETTING": 4,
            "STACKER2": 0,
            "STACKER3_SETTING": 0,
            "STACKER3": 20,
            "INK_C": self.ink,
            "INK_B": -1,
            "DRIVE1_STATUS": 2 if active else 1,
            "DRIVE1_PROGRESS": 40 if active else -1,
        }
        sections = {self.jobs[job]["JOB_ID"]: states[state] for job, state in self.states.items()}
        sections["ACTIVE_JOB"] = {f"JOB{n}": job for n, job in enumerate(active, 1)}
        self.write("TDBStatus.txt", {**sections, "PUBLISHER1": publisher})


class Primera(StandIn):
    stages, done = ("JRQ", "QRJ", "INP"), ("good",)
    image_key, label_key = "ImageFile", "PrintLabel"
    error = (0, "No Errors")

    def cancelled(self, job):
        path = self.folder / f"{job}.PTM"
        abort = {"Message": "ABORT", "ClientID": self.jobs[job]["ClientID"]}
        return path.exists() and self.parse(path) == abort

    def publish(self):
        states = {
            "running": {"JobState": 1, "CurrentStatusState": 0, "GoodDiscs": 0},
            "good": {"JobState": 2, "CurrentStatusState": 10, "GoodDiscs": 1},
            "cancelled": {"JobState": 3, "CurrentStatusState": 13},
            "bad": {"JobState": 3, "BadDiscs": 3, "JobErrorString": "Too many rejects"},
            "no image": {"JobState": 3, "JobErrorString": "Invalid image file"},
        }
        robot = {
            "SysErrorNumber": self.error[0],
            "SysErrorString": self.error[1],
            "StatusFile": "Bravo 4102.txt",
            "DiscsInLeftBin": 0,
            "DiscsInRightBin": self.blanks,
        }
        system = {"RobotList": {"Robot0": "Bravo 4102"}, "Bravo 4102": robot}
        self.write("Status/SystemStatus.txt", system)
        self.write("Status/Bravo 4102.txt", {job: states[s] for job, s in self.states.items()})


class Rimage(StandIn):
    stages, done = ("NWP", "INP"), ("good",)
    image_key, label_key = "file", "label"

    def cancelled(self, job):
        return False

    def rename(self, path, stage):
        if stage == "ERR":
            path.with_suffix(".log").write_text(f"Order failed:\r\n{self.states[path.stem]}\r\n")
        super().rename(path, stage)

    def publish(self):
        """Network Publisher has no status file."""
