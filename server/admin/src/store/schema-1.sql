-- For SQLite and PostgreSQL alike. Times are milliseconds since 1970, and lists are JSON.

CREATE TABLE radgate_admin_accounts (
    id TEXT PRIMARY KEY,
    username TEXT NOT NULL,
    account_type TEXT NOT NULL,
    roles TEXT NOT NULL,
    tags TEXT NOT NULL,
    enabled BIGINT NOT NULL,
    password_hash TEXT NOT NULL,
    totp_secret TEXT NOT NULL,
    -- The second at which the last used code began. Zero until the secret is confirmed.
    totp_used BIGINT NOT NULL
);
CREATE UNIQUE INDEX radgate_admin_accounts_name ON radgate_admin_accounts (lower(username));

CREATE TABLE radgate_admin_tokens (
    id TEXT PRIMARY KEY,
    hash TEXT NOT NULL UNIQUE,
    account TEXT NOT NULL,
    issued_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    -- When the first of the tokens that this one renews was issued.
    first_issued_at BIGINT NOT NULL
);
CREATE INDEX radgate_admin_tokens_account ON radgate_admin_tokens (account);

CREATE TABLE radgate_admin_rules (
    id BIGINT PRIMARY KEY,
    -- As in an abac file.
    record TEXT NOT NULL
);

CREATE TABLE radgate_admin_audit (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    event TEXT NOT NULL,
    actor TEXT NOT NULL,
    details TEXT NOT NULL,
    -- Each series is numbered and trimmed by itself.
    series TEXT NOT NULL,
    number BIGINT NOT NULL
);
CREATE INDEX radgate_admin_audit_series ON radgate_admin_audit (series, number);

CREATE TABLE radgate_admin_counters (
    name TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
