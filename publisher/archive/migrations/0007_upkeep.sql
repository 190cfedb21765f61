-- What became of each stored file in each finished job that could stand in for it.
CREATE TABLE recordings (
    instance INTEGER NOT NULL,
    job INTEGER NOT NULL,
    omitted INTEGER NOT NULL, -- the job had it, but left it off its discs
    simulated INTEGER NOT NULL,
    PRIMARY KEY (instance, job)
) WITHOUT ROWID;
CREATE TRIGGER recordings_follow_instances AFTER DELETE ON instances BEGIN
    DELETE FROM recordings WHERE instance = old.id;
END;

-- The finished jobs that `recordings` has taken in.
CREATE TABLE tallied_jobs (job INTEGER PRIMARY KEY);

CREATE TABLE archive_sets (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    job INTEGER NOT NULL UNIQUE
);

-- Spans that the clock skipped, and during which no study has aged.
CREATE TABLE clock_jumps (
    first REAL NOT NULL,
    last REAL NOT NULL
);

-- Alerts that have yet to be delivered, one row a channel.
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    channel TEXT NOT NULL,
    body TEXT NOT NULL, -- JSON
    attempts INTEGER NOT NULL DEFAULT 0,
    fault TEXT NOT NULL DEFAULT '' -- of the latest attempt
);

-- Where each kind of housekeeping has got to.
CREATE TABLE upkeep_marks (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL -- JSON
) WITHOUT ROWID;
