-- Its instances name, or have named, several patients, so its own values may be any one's.
ALTER TABLE studies ADD COLUMN once_mixed INTEGER NOT NULL DEFAULT 0;
UPDATE studies SET once_mixed = 1
WHERE (SELECT min(patient) FROM instances WHERE study = studies.id AND live)
    != (SELECT max(patient) FROM instances WHERE study = studies.id AND live);
CREATE INDEX studies_once_mixed ON studies (id) WHERE once_mixed;
CREATE TRIGGER study_names_another_patient AFTER UPDATE OF patient ON studies
WHEN old.patient != new.patient BEGIN
    UPDATE studies SET once_mixed = 1 WHERE id = new.id;
END;

-- A peer asked for it by Media Creation Management, and named every instance.
ALTER TABLE jobs ADD COLUMN peer_ordered INTEGER NOT NULL DEFAULT 0;
UPDATE jobs SET peer_ordered = 1 WHERE actor GLOB 'peer *';

-- What `reason` says, for the few reasons that the appliance itself acts on.
ALTER TABLE jobs ADD COLUMN cause TEXT NOT NULL DEFAULT '';
UPDATE jobs SET cause = 'oversized' WHERE state = 'failed' AND instr(reason, 'may not be split');
