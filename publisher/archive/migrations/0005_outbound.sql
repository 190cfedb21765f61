-- What is still to be done at a peer, and what lately was.
CREATE TABLE routes (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    peer TEXT NOT NULL COLLATE NOCASE,
    state TEXT NOT NULL,
    reason TEXT NOT NULL DEFAULT '',
    actor TEXT NOT NULL,
    subjects TEXT NOT NULL, -- JSON: patient and study pairs
    topic TEXT NOT NULL, -- the UID of the study, or of the instance that a message is about
    terms TEXT NOT NULL, -- JSON: what its kind needs to know
    total INTEGER NOT NULL DEFAULT 0,
    done INTEGER NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    rounds INTEGER NOT NULL DEFAULT 0, -- times that the peer answered, but not as it should
    transaction_uid TEXT UNIQUE, -- of the request whose report is awaited
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    failing_since REAL,
    due_at REAL NOT NULL DEFAULT 0,
    request_key TEXT UNIQUE -- makes a repeated request one route
);
CREATE INDEX routes_by_state ON routes (state, peer);
CREATE INDEX routes_by_topic ON routes (topic);

-- The instances that a route has yet to send, or to have committed.
CREATE TABLE route_items (
    route INTEGER NOT NULL,
    sop_uid TEXT NOT NULL,
    sop_class TEXT NOT NULL,
    stored INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (route, sop_uid)
) WITHOUT ROWID;

-- What a job is to retrieve.
CREATE TABLE retrievals (
    job INTEGER PRIMARY KEY,
    peer TEXT NOT NULL COLLATE NOCASE, -- of its first study
    wanted TEXT NOT NULL -- JSON: peer, series, patient and UID of each study, as they were chosen
);

-- Our own C-MOVEs, so that what they bring is not taken for a study that was sent to us.
CREATE TABLE moves (
    id INTEGER PRIMARY KEY,
    study_uid TEXT NOT NULL,
    called_ae TEXT NOT NULL,
    peer_ae TEXT NOT NULL,
    after_id INTEGER NOT NULL, -- the study's newest file when the move began
    last_id INTEGER, -- and when it ended
    stragglers_until REAL NOT NULL DEFAULT 0, -- for a move that was broken off
    began_at REAL NOT NULL
);
CREATE INDEX moves_by_study ON moves (study_uid);
