-- Instances of which a job took a version that had been replaced already, as the parts of a split
-- job do. The present version is older than such a job, and yet is not on its discs.
CREATE TABLE outdated_pins (
    owner TEXT NOT NULL,
    sop_uid TEXT NOT NULL,
    PRIMARY KEY (owner, sop_uid)
) WITHOUT ROWID;
CREATE TRIGGER outdated_pins_follow_pins AFTER INSERT ON pins WHEN new.owner GLOB 'job:*' BEGIN
    INSERT OR IGNORE INTO outdated_pins
        SELECT new.owner, sop_uid FROM instances WHERE id = new.instance AND NOT live;
END;

-- Unfinished jobs. A version that was replaced after its job was ordered is not on the discs either.
INSERT OR IGNORE INTO outdated_pins
    SELECT owner, sop_uid FROM pins JOIN instances ON id = instance
    WHERE owner GLOB 'job:*' AND NOT live;
