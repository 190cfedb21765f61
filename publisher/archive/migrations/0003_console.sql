-- People, who have a password, and programs, which have an API token.
CREATE TABLE accounts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL, -- user or token
    key TEXT NOT NULL, -- the name, in one letter case
    name TEXT NOT NULL,
    role TEXT NOT NULL,
    secret TEXT NOT NULL, -- Argon2 of a password, or SHA-256 of a token
    created_at REAL NOT NULL,
    UNIQUE (kind, key)
);

CREATE TABLE sessions (
    secret TEXT PRIMARY KEY, -- SHA-256 of the cookie
    account INTEGER NOT NULL,
    started_at REAL NOT NULL,
    active_at REAL NOT NULL
) WITHOUT ROWID;

-- What each idempotency key was first used for, so that it cannot answer for another order.
CREATE TABLE order_digests (
    request_key TEXT PRIMARY KEY,
    digest TEXT NOT NULL
) WITHOUT ROWID;

-- SQLite cannot take accents off, so triggers only note which studies' words are out of date,
-- and the next search writes them. Receiving an instance thus costs next to nothing more.
CREATE TABLE study_words (
    study INTEGER PRIMARY KEY,
    date TEXT NOT NULL,
    modalities TEXT NOT NULL,
    words TEXT NOT NULL
);
CREATE TABLE stale_words (study INTEGER PRIMARY KEY);
INSERT INTO stale_words SELECT id FROM studies;

-- An upsert overrides OR IGNORE inside its triggers, hence NOT IN.
CREATE TRIGGER words_of_new_study AFTER INSERT ON studies BEGIN
    INSERT INTO stale_words SELECT new.id WHERE new.id NOT IN stale_words;
END;
CREATE TRIGGER words_of_changed_study AFTER UPDATE ON studies
WHEN (old.patient, old.date, old.accession, old.description)
    != (new.patient, new.date, new.accession, new.description) BEGIN
    INSERT INTO stale_words SELECT new.id WHERE new.id NOT IN stale_words;
END;
CREATE TRIGGER words_of_deleted_study AFTER DELETE ON studies BEGIN
    DELETE FROM study_words WHERE study = old.id;
    DELETE FROM stale_words WHERE study = old.id;
END;
CREATE TRIGGER words_of_retired_stranger AFTER UPDATE OF live ON instances
WHEN old.patient != (SELECT patient FROM studies WHERE id = old.study) BEGIN
    INSERT INTO stale_words SELECT old.study WHERE old.study NOT IN stale_words;
END;
CREATE TRIGGER words_of_new_series AFTER INSERT ON series BEGIN
    INSERT INTO stale_words SELECT new.study WHERE new.study NOT IN stale_words;
END;
CREATE TRIGGER words_of_changed_series AFTER UPDATE ON series
WHEN old.modality != new.modality BEGIN
    INSERT INTO stale_words SELECT new.study WHERE new.study NOT IN stale_words;
END;
CREATE TRIGGER words_of_deleted_series AFTER DELETE ON series BEGIN
    INSERT INTO stale_words SELECT old.study WHERE old.study NOT IN stale_words;
END;
