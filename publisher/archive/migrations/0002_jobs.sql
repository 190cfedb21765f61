CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    state TEXT NOT NULL,
    reason TEXT NOT NULL DEFAULT '',
    choices TEXT NOT NULL DEFAULT '[]', -- JSON: the ways out of a hold
    profile_name TEXT NOT NULL,
    profile TEXT NOT NULL, -- JSON: the frozen copy
    decisions TEXT NOT NULL, -- JSON: what people have decided for this job
    priority INTEGER NOT NULL,
    position REAL NOT NULL, -- order within a priority
    actor TEXT NOT NULL,
    automatic INTEGER NOT NULL,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    subjects TEXT NOT NULL, -- JSON: patient and study pairs
    instances INTEGER NOT NULL,
    size INTEGER NOT NULL, -- estimated, uncompressed
    newest_file INTEGER NOT NULL, -- the newest file that its studies had when it was frozen
    warnings TEXT NOT NULL DEFAULT '[]',
    activity TEXT NOT NULL DEFAULT '',
    progress REAL,
    awaiting INTEGER NOT NULL DEFAULT 0, -- its instances are still to be retrieved
    mastered INTEGER NOT NULL DEFAULT 0,
    superseded_by INTEGER,
    recall TEXT NOT NULL DEFAULT '', -- 'open' until a person has made it 'acknowledged'
    password TEXT NOT NULL DEFAULT '',
    request_key TEXT UNIQUE -- makes a repeated request one job
);
CREATE INDEX jobs_by_state ON jobs (state);
CREATE INDEX jobs_recalled ON jobs (id) WHERE recall = 'open';

-- Apart from jobs, so that listing them reads no long values.
CREATE TABLE job_contents (
    job INTEGER PRIMARY KEY,
    sop_uids TEXT NOT NULL, -- JSON
    omitted TEXT NOT NULL DEFAULT '[]' -- JSON: those of them that mastering left off the discs
);

CREATE TABLE job_studies (
    study_uid TEXT NOT NULL,
    job INTEGER NOT NULL,
    PRIMARY KEY (study_uid, job)
) WITHOUT ROWID;

CREATE TABLE job_events (
    id INTEGER PRIMARY KEY,
    job INTEGER NOT NULL,
    at REAL NOT NULL,
    state TEXT NOT NULL,
    actor TEXT NOT NULL,
    text TEXT NOT NULL
);
CREATE INDEX job_events_by_job ON job_events (job);

-- One image. A job that is mastered again keeps the discs it had burned, as not current.
CREATE TABLE discs (
    id TEXT PRIMARY KEY, -- the disc ID on the label
    job INTEGER NOT NULL,
    current INTEGER NOT NULL DEFAULT 1,
    number INTEGER NOT NULL,
    total INTEGER NOT NULL,
    medium TEXT NOT NULL,
    application_profile TEXT NOT NULL,
    size INTEGER NOT NULL,
    sha256 TEXT NOT NULL,
    instances INTEGER NOT NULL,
    study_uids TEXT NOT NULL, -- JSON, as the archive knows them
    replaces TEXT NOT NULL, -- JSON: files of a USB folder that it may replace, with their hashes
    folder TEXT NOT NULL -- that folder
);
CREATE INDEX discs_by_job ON discs (job);

-- One physical disc that is wanted.
CREATE TABLE copies (
    id INTEGER PRIMARY KEY,
    disc TEXT NOT NULL,
    number INTEGER NOT NULL,
    recipient TEXT NOT NULL,
    state TEXT NOT NULL,
    rejects INTEGER NOT NULL DEFAULT 0, -- since a person last asked for it
    token TEXT NOT NULL DEFAULT '', -- of the latest burn
    phase TEXT NOT NULL DEFAULT '',
    progress REAL,
    message TEXT NOT NULL DEFAULT ''
);
CREATE INDEX copies_by_disc ON copies (disc);
CREATE INDEX copies_by_state ON copies (state);

-- One attempt at a copy. It is written, and synced, before the recorder is touched.
CREATE TABLE burns (
    id INTEGER PRIMARY KEY,
    token TEXT NOT NULL UNIQUE,
    copy INTEGER NOT NULL,
    recorder TEXT NOT NULL,
    simulated INTEGER NOT NULL,
    started_at REAL NOT NULL,
    ended_at REAL,
    outcome TEXT NOT NULL DEFAULT '',
    place TEXT NOT NULL DEFAULT '',
    verified INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX burns_by_copy ON burns (copy);
CREATE INDEX burns_by_recorder ON burns (recorder, id);
