-- Positions are those of the event log, unless they are named for the journal.

CREATE TABLE progress (
    position INTEGER NOT NULL,      -- all before it is in this file
    journal_floors BLOB NOT NULL,   -- a position for each slot
    mt_handled BLOB NOT NULL        -- the same
);

CREATE TABLE devices (
    imei INTEGER PRIMARY KEY,
    latest INTEGER NOT NULL,
    decoded INTEGER,                -- its last journal entry that has an event
    summary BLOB NOT NULL
);

CREATE TABLE usage (
    month INTEGER NOT NULL,         -- YYYYMM
    imei INTEGER NOT NULL,
    customer TEXT NOT NULL,         -- empty for none
    sessions INTEGER NOT NULL,
    mo_messages INTEGER NOT NULL,
    mo_bytes INTEGER NOT NULL,
    mt_messages INTEGER NOT NULL,
    mt_bytes INTEGER NOT NULL,
    PRIMARY KEY (month, imei, customer)
) WITHOUT ROWID;

-- Runs of events, with the range of their `received_at` and a mask of their types and customers.
CREATE TABLE stretches (
    first INTEGER PRIMARY KEY,
    last INTEGER NOT NULL,
    earliest INTEGER NOT NULL,
    latest INTEGER NOT NULL,
    tags INTEGER NOT NULL
);

CREATE TABLE gaps (
    sink TEXT NOT NULL,
    time INTEGER NOT NULL,
    events INTEGER NOT NULL,
    earliest INTEGER NOT NULL,
    latest INTEGER NOT NULL
);

CREATE TABLE states (
    customer TEXT NOT NULL,
    plugin TEXT NOT NULL,
    imei INTEGER NOT NULL,
    value BLOB NOT NULL,
    expires INTEGER NOT NULL,
    PRIMARY KEY (customer, plugin, imei)
);

-- Only messages that have been replayed.
CREATE TABLE revisions (
    journal INTEGER PRIMARY KEY,
    position INTEGER NOT NULL
);

-- Every message that an import has brought, or passed over. No row is ever deleted.
CREATE TABLE imported (id BLOB PRIMARY KEY) WITHOUT ROWID;

CREATE TABLE mt (
    first INTEGER PRIMARY KEY,      -- its first version, which orders messages by age
    latest INTEGER NOT NULL,
    id BLOB NOT NULL UNIQUE,
    customer TEXT,
    imei INTEGER NOT NULL,
    state TEXT NOT NULL,
    held INTEGER NOT NULL,
    idempotency_key BLOB
);
CREATE INDEX mt_by_device ON mt (imei);
CREATE INDEX mt_by_customer ON mt (customer);
CREATE INDEX mt_held ON mt (first) WHERE held;
CREATE INDEX mt_by_key ON mt (idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE mt_states (state TEXT PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
CREATE TRIGGER mt_added AFTER INSERT ON mt BEGIN
    INSERT INTO mt_states VALUES (new.state, 1) ON CONFLICT DO UPDATE SET count = count + 1;
END;
CREATE TRIGGER mt_changed AFTER UPDATE ON mt WHEN old.state != new.state BEGIN
    UPDATE mt_states SET count = count - 1 WHERE state = old.state;
    INSERT INTO mt_states VALUES (new.state, 1) ON CONFLICT DO UPDATE SET count = count + 1;
END;
CREATE TRIGGER mt_removed AFTER DELETE ON mt BEGIN
    UPDATE mt_states SET count = count - 1 WHERE state = old.state;
END;

CREATE TABLE dead_letters (
    first INTEGER PRIMARY KEY,      -- its first copy, which orders letters by age
    latest INTEGER NOT NULL,
    id BLOB NOT NULL UNIQUE,
    sink TEXT NOT NULL,
    customer TEXT NOT NULL
);
CREATE INDEX dead_letters_by_sink ON dead_letters (sink);
CREATE INDEX dead_letters_by_customer ON dead_letters (customer);

CREATE TABLE mt_counters (imei INTEGER PRIMARY KEY, last INTEGER NOT NULL);

-- The empty name stands for all customers.
CREATE TABLE mt_pauses (customer TEXT PRIMARY KEY)
