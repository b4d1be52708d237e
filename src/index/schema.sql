-- Positions are those of the event log, unless they are named for the journal.

CREATE TABLE progress (
    position INTEGER NOT NULL,      -- all before it is in this file
    journal_floor INTEGER NOT NULL,
    mt_handled INTEGER NOT NULL
);

CREATE TABLE devices (
    imei INTEGER PRIMARY KEY,
    latest INTEGER NOT NULL,
    decoded INTEGER                 -- its last journal entry that has an event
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
