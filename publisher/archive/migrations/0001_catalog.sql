-- Patients, studies and series show the values of their newest instance.
CREATE TABLE patients (
    id INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    patient_id TEXT NOT NULL,
    issuer TEXT NOT NULL,
    name TEXT NOT NULL,
    birth_date TEXT NOT NULL,
    sex TEXT NOT NULL
);
CREATE INDEX patients_by_id ON patients (patient_id);

CREATE TABLE studies (
    id INTEGER PRIMARY KEY,
    uid TEXT NOT NULL UNIQUE,
    patient INTEGER NOT NULL,
    date TEXT NOT NULL,
    time TEXT NOT NULL,
    study_id TEXT NOT NULL,
    accession TEXT NOT NULL,
    description TEXT NOT NULL,
    instances INTEGER NOT NULL,
    size INTEGER NOT NULL,
    received_at REAL NOT NULL,
    calling_ae TEXT NOT NULL,
    called_ae TEXT NOT NULL
);
CREATE INDEX studies_by_patient ON studies (patient);
CREATE INDEX studies_by_accession ON studies (accession);
CREATE INDEX studies_by_date ON studies (date);
CREATE INDEX studies_by_arrival ON studies (received_at);

CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    study INTEGER NOT NULL,
    uid TEXT NOT NULL,
    number INTEGER,
    modality TEXT NOT NULL,
    description TEXT NOT NULL,
    instances INTEGER NOT NULL,
    size INTEGER NOT NULL,
    UNIQUE (study, uid)
);

-- One row a file. Files never change: a resent instance is a new row, and the old one stops
-- being live. Only live rows count in studies and series, and only theirs are valid references.
CREATE TABLE instances (
    id INTEGER PRIMARY KEY, -- the arrival time in nanoseconds, which also names the file
    live INTEGER NOT NULL,
    patient INTEGER NOT NULL,
    study INTEGER NOT NULL,
    series INTEGER NOT NULL,
    sop_class TEXT NOT NULL,
    sop_uid TEXT NOT NULL,
    transfer_syntax TEXT NOT NULL,
    number INTEGER,
    frames INTEGER NOT NULL,
    size INTEGER NOT NULL,
    sha256 TEXT NOT NULL,
    data_offset INTEGER NOT NULL,
    explicit_size INTEGER NOT NULL,
    verbatim INTEGER NOT NULL,
    defect TEXT NOT NULL,
    context TEXT NOT NULL, -- JSON: patient, study and series as this file has them
    keys BLOB NOT NULL
);
CREATE UNIQUE INDEX instances_by_uid ON instances (sop_uid) WHERE live;
CREATE INDEX instances_by_study ON instances (study, patient, series) WHERE live;
CREATE INDEX instances_replaced ON instances (id) WHERE NOT live;

-- Files that a job or another owner still needs, live or not.
CREATE TABLE pins (
    owner TEXT NOT NULL,
    instance INTEGER NOT NULL,
    PRIMARY KEY (owner, instance)
) WITHOUT ROWID;
CREATE INDEX pins_by_instance ON pins (instance);

-- Studies sent to an AE title whose quiet period has not been acted on yet.
CREATE TABLE arrivals (
    study_uid TEXT NOT NULL,
    called_ae TEXT NOT NULL,
    first_id INTEGER NOT NULL,
    last_id INTEGER NOT NULL,
    first_at REAL NOT NULL DEFAULT 0,
    last_at REAL NOT NULL,
    changed INTEGER NOT NULL, -- the newest file that differed from what the archive had, or 0
    hurried INTEGER NOT NULL DEFAULT 0, -- declared complete; cleared by the next instance
    PRIMARY KEY (study_uid, called_ae)
) WITHOUT ROWID;

-- Instances that a study once had and lost without anybody deleting them.
CREATE TABLE departures (
    study_uid TEXT NOT NULL,
    sop_uid TEXT NOT NULL,
    cause TEXT NOT NULL,
    PRIMARY KEY (study_uid, sop_uid)
) WITHOUT ROWID;

-- Instances that a sender began and we did not get. The study may be a guess, so these hold no job.
CREATE TABLE refusals (
    study_uid TEXT NOT NULL,
    sop_uid TEXT NOT NULL,
    PRIMARY KEY (study_uid, sop_uid)
) WITHOUT ROWID;

-- Refers to nothing, so that it outlives what it speaks of.
CREATE TABLE audit (
    id INTEGER PRIMARY KEY,
    at REAL NOT NULL,
    actor TEXT NOT NULL,
    action TEXT NOT NULL,
    patient_name TEXT NOT NULL,
    patient_id TEXT NOT NULL,
    study_uid TEXT NOT NULL,
    job INTEGER,
    disc_id TEXT NOT NULL,
    detail TEXT NOT NULL
);
CREATE INDEX audit_by_disc ON audit (disc_id);
CREATE INDEX audit_by_study ON audit (study_uid);
