-- An arrival may also stand for a disc that an order or a late report calls for.
ALTER TABLE arrivals ADD COLUMN sent INTEGER NOT NULL DEFAULT 1;
ALTER TABLE arrivals ADD COLUMN requested INTEGER NOT NULL DEFAULT 0;

-- Instances and series that a procedure step made under the wrong worklist entry. For a step that
-- lists none, `uid` is "study:" and the UID of a study that may have them.
CREATE TABLE withheld (
    uid TEXT NOT NULL,
    step TEXT NOT NULL,
    patient_id TEXT NOT NULL, -- of the wrong entry; empty until it is known
    study_uids TEXT NOT NULL, -- JSON
    accessions TEXT NOT NULL, -- JSON
    keep INTEGER NOT NULL,
    PRIMARY KEY (uid, step)
) WITHOUT ROWID;
CREATE INDEX withheld_by_step ON withheld (step);

CREATE TABLE steps (
    uid TEXT PRIMARY KEY,
    status TEXT NOT NULL,
    patient TEXT NOT NULL, -- JSON
    accessions TEXT NOT NULL, -- JSON
    station TEXT NOT NULL,
    modality TEXT NOT NULL,
    reason TEXT NOT NULL DEFAULT '', -- the code for why it was discontinued
    series_uids TEXT NOT NULL DEFAULT '[]',
    spent INTEGER NOT NULL DEFAULT 0, -- it has ended a quiet period, which it does once
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL
);

CREATE TABLE step_studies (
    study_uid TEXT NOT NULL,
    step TEXT NOT NULL,
    PRIMARY KEY (study_uid, step)
) WITHOUT ROWID;
CREATE INDEX step_studies_by_step ON step_studies (step);

CREATE TABLE step_instances (
    step TEXT NOT NULL,
    sop_uid TEXT NOT NULL,
    PRIMARY KEY (step, sop_uid)
) WITHOUT ROWID;
CREATE INDEX step_instances_by_uid ON step_instances (sop_uid);

CREATE TABLE step_orders (
    step TEXT NOT NULL,
    order_id INTEGER NOT NULL,
    PRIMARY KEY (step, order_id)
) WITHOUT ROWID;
CREATE INDEX step_orders_by_order ON step_orders (order_id);

-- One scheduled procedure step. The generated columns are for finding it.
CREATE TABLE orders (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    status TEXT NOT NULL,
    details TEXT NOT NULL, -- JSON
    problem TEXT NOT NULL DEFAULT '',
    prefetch_at REAL, -- when to look for prior studies; null when there is no need
    prefetch_note TEXT NOT NULL DEFAULT '',
    sent_at REAL NOT NULL DEFAULT 0, -- of the newest HL7 message about it, by the sender's clock
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    accession TEXT AS (json_extract(details, '$.accession')) STORED,
    study_uid TEXT AS (json_extract(details, '$.study_uid')) STORED,
    placer_number TEXT AS (json_extract(details, '$.placer_number')) STORED,
    filler_number TEXT AS (json_extract(details, '$.filler_number')) STORED,
    date TEXT AS (json_extract(details, '$.date')) STORED
);
CREATE INDEX orders_by_accession ON orders (accession);
CREATE INDEX orders_by_study ON orders (study_uid);
CREATE INDEX orders_by_placer ON orders (placer_number);
CREATE INDEX orders_by_filler ON orders (filler_number);
CREATE INDEX orders_to_prefetch ON orders (prefetch_at) WHERE prefetch_at IS NOT NULL;
CREATE INDEX orders_by_status ON orders (status, date);

-- Every version of a report that has come.
CREATE TABLE reports (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    fingerprint TEXT NOT NULL UNIQUE,
    accession TEXT NOT NULL,
    state TEXT NOT NULL,
    study_uid TEXT NOT NULL DEFAULT '',
    received_at REAL NOT NULL,
    checked_at REAL NOT NULL DEFAULT 0,
    heading TEXT NOT NULL, -- JSON
    sections TEXT NOT NULL -- JSON
);
CREATE INDEX reports_by_accession ON reports (accession);
CREATE INDEX reports_by_study ON reports (study_uid);

CREATE TABLE report_documents (
    report INTEGER NOT NULL,
    number INTEGER NOT NULL,
    pdf BLOB NOT NULL,
    PRIMARY KEY (report, number)
);

-- The instances that were made of reports, also those that have since been replaced.
CREATE TABLE supplements (
    study_uid TEXT NOT NULL,
    sop_uid TEXT NOT NULL,
    file INTEGER NOT NULL,
    PRIMARY KEY (study_uid, sop_uid)
) WITHOUT ROWID;

CREATE TRIGGER reports_of_deleted_study AFTER DELETE ON studies BEGIN
    DELETE FROM supplements WHERE study_uid = old.uid;
    UPDATE reports SET state = 'waiting', study_uid = '', checked_at = 0 WHERE study_uid = old.uid;
END;

-- Messages that have been acted on, so that a repeated one changes nothing.
CREATE TABLE hl7_messages (
    fingerprint TEXT PRIMARY KEY,
    at REAL NOT NULL
) WITHOUT ROWID;
