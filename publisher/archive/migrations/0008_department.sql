-- What a search of these lists looks through.
ALTER TABLE orders ADD COLUMN words TEXT NOT NULL DEFAULT '';
ALTER TABLE reports ADD COLUMN words TEXT NOT NULL DEFAULT '';
ALTER TABLE steps ADD COLUMN words TEXT NOT NULL DEFAULT '';

-- The idempotency key that placed an order, and a digest of the request that it came with.
ALTER TABLE orders ADD COLUMN request_key TEXT;
ALTER TABLE orders ADD COLUMN request_digest TEXT;
CREATE UNIQUE INDEX orders_by_request ON orders (request_key) WHERE request_key IS NOT NULL;

-- Prints on film that the appliance sends. An open one pins its instances as "print:ID".
CREATE TABLE prints (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    state TEXT NOT NULL,
    reason TEXT NOT NULL DEFAULT '',
    actor TEXT NOT NULL,
    printer TEXT NOT NULL,
    terms TEXT NOT NULL, -- JSON: what makes the same films again
    sheets TEXT NOT NULL, -- JSON: the films that are to be printed
    accepted TEXT NOT NULL DEFAULT '[]', -- JSON: film numbers
    in_doubt INTEGER, -- the film whose order to print has not been answered
    warnings TEXT NOT NULL, -- JSON
    progress REAL NOT NULL DEFAULT 0,
    stop_wanted INTEGER NOT NULL DEFAULT 0,
    request_key TEXT UNIQUE,
    request_digest TEXT,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL
);
CREATE INDEX prints_by_state ON prints (state);
