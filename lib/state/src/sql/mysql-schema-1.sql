-- The tables of schema-1.sql. Text is kept as octets, so that it compares exactly whatever the
-- server's collation is.

CREATE TABLE IF NOT EXISTS radgate_records (
    name VARBINARY(512) NOT NULL PRIMARY KEY,
    value MEDIUMBLOB NOT NULL,
    keep_until BIGINT NOT NULL,
    INDEX by_age (keep_until)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS radgate_pools (
    pool VARBINARY(512) NOT NULL PRIMARY KEY,
    progress MEDIUMBLOB NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS radgate_leases (
    expires BIGINT NOT NULL DEFAULT 0,
    seen BIGINT NOT NULL DEFAULT 0,
    nas BIGINT,
    session BIGINT NOT NULL DEFAULT 0,
    phase BINARY(1) NOT NULL DEFAULT 'w',
    address VARBINARY(32) NOT NULL,
    pool VARBINARY(512) NOT NULL,
    owner VARBINARY(16),
    PRIMARY KEY (address, pool),
    UNIQUE INDEX by_owner (owner),
    INDEX by_expiry (pool, expires),
    INDEX by_nas (nas)
) ENGINE = InnoDB
