-- Storage Commitment requests from peers. A row lasts as long as its instances are pinned.
CREATE TABLE commitments (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    peer TEXT NOT NULL, -- its name in the settings
    called_ae TEXT NOT NULL,
    transaction_uid TEXT NOT NULL,
    requested_at REAL NOT NULL,
    reporting INTEGER NOT NULL DEFAULT 1, -- the peer has yet to get its report
    due_at REAL NOT NULL, -- of the next attempt; afterwards, of releasing the pins
    attempts INTEGER NOT NULL DEFAULT 0,
    decided_at REAL,
    failures TEXT, -- JSON: Failure Reason by position in `instances`; NULL until decided
    instances TEXT NOT NULL -- JSON: SOP Class and Instance UID pairs
);
CREATE INDEX commitments_by_due ON commitments (reporting, due_at);

-- Media Creation Management SOP Instances.
CREATE TABLE media_requests (
    uid TEXT PRIMARY KEY,
    peer TEXT NOT NULL,
    called_ae TEXT NOT NULL,
    created_at REAL NOT NULL,
    job INTEGER,
    refusal TEXT NOT NULL DEFAULT '', -- the Execution Status Info, if no job could be made
    failures TEXT NOT NULL DEFAULT '{}', -- JSON: Failure Reason by position in the request
    attributes TEXT NOT NULL -- JSON: text by tag
);
