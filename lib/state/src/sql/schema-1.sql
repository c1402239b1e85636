-- Times are milliseconds since 1970. SQLite keeps octets as they are in a column of any type.

CREATE TABLE radgate_records (
    name TEXT NOT NULL PRIMARY KEY,
    value BYTEA NOT NULL,
    keep_until BIGINT NOT NULL
);
CREATE INDEX radgate_records_by_age ON radgate_records (keep_until);

CREATE TABLE radgate_pools (
    pool TEXT NOT NULL PRIMARY KEY,
    progress TEXT NOT NULL
);

CREATE TABLE radgate_leases (
    expires BIGINT NOT NULL DEFAULT 0,
    -- The time of the last login or accounting record.
    seen BIGINT NOT NULL DEFAULT 0,
    nas BIGINT,
    session BIGINT NOT NULL DEFAULT 0,
    -- That session is 'r'unning or 's'topped, or the lease is 'w'aiting for the next.
    phase TEXT NOT NULL DEFAULT 'w',
    address TEXT NOT NULL,
    pool TEXT NOT NULL,
    owner BYTEA,
    PRIMARY KEY (address, pool)
);
CREATE UNIQUE INDEX radgate_leases_by_owner ON radgate_leases (owner);
CREATE INDEX radgate_leases_by_expiry ON radgate_leases (pool, expires);
CREATE INDEX radgate_leases_by_nas ON radgate_leases (nas) WHERE nas IS NOT NULL;
