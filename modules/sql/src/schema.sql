-- Version 1. The names of tables and columns are those that tools written for FreeRADIUS expect.
-- Times in radacct and nasreload are seconds since 1970.

CREATE TABLE radcheck (
    id INTEGER PRIMARY KEY,
    username TEXT NOT NULL,
    attribute TEXT NOT NULL,
    op TEXT NOT NULL DEFAULT ':=',
    value TEXT NOT NULL
);
CREATE INDEX radcheck_by_user ON radcheck (username);

CREATE TABLE radreply (
    id INTEGER PRIMARY KEY,
    username TEXT NOT NULL,
    attribute TEXT NOT NULL,
    op TEXT NOT NULL DEFAULT '=',
    value TEXT NOT NULL
);
CREATE INDEX radreply_by_user ON radreply (username);

CREATE TABLE radusergroup (
    id INTEGER PRIMARY KEY,
    username TEXT NOT NULL,
    groupname TEXT NOT NULL,
    priority INTEGER NOT NULL DEFAULT 1
);
CREATE INDEX radusergroup_by_user ON radusergroup (username);

CREATE TABLE radgroupcheck (
    id INTEGER PRIMARY KEY,
    groupname TEXT NOT NULL,
    attribute TEXT NOT NULL,
    op TEXT NOT NULL DEFAULT ':=',
    value TEXT NOT NULL
);
CREATE INDEX radgroupcheck_by_group ON radgroupcheck (groupname);

CREATE TABLE radgroupreply (
    id INTEGER PRIMARY KEY,
    groupname TEXT NOT NULL,
    attribute TEXT NOT NULL,
    op TEXT NOT NULL DEFAULT '=',
    value TEXT NOT NULL
);
CREATE INDEX radgroupreply_by_group ON radgroupreply (groupname);

CREATE TABLE radacct (
    radacctid INTEGER PRIMARY KEY,
    acctuniqueid TEXT NOT NULL UNIQUE,
    acctsessionid TEXT NOT NULL,
    username TEXT,
    realm TEXT,
    class TEXT,

    nasipaddress TEXT NOT NULL,
    nasportid TEXT,
    nasporttype TEXT,
    calledstationid TEXT,
    callingstationid TEXT,
    connectinfo_start TEXT,
    connectinfo_stop TEXT,

    acctauthentic TEXT,
    servicetype TEXT,
    framedprotocol TEXT,
    framedipaddress TEXT,
    framedipv6address TEXT,
    framedipv6prefix TEXT,
    framedinterfaceid TEXT,
    delegatedipv6prefix TEXT,

    acctstarttime INTEGER,
    acctupdatetime INTEGER,
    acctstoptime INTEGER,
    acctinterval INTEGER,
    acctsessiontime INTEGER,
    acctinputoctets INTEGER,
    acctoutputoctets INTEGER,
    acctterminatecause TEXT
);
CREATE INDEX radacct_by_user ON radacct (username);
CREATE INDEX radacct_open_by_nas ON radacct (nasipaddress) WHERE acctstoptime IS NULL;

CREATE TABLE nasreload (
    nasipaddress TEXT PRIMARY KEY,
    reloadtime INTEGER NOT NULL
);

CREATE TABLE radpostauth (
    id INTEGER PRIMARY KEY,
    authdate TEXT NOT NULL,
    username TEXT NOT NULL,
    pass TEXT,
    reply TEXT NOT NULL,
    calledstationid TEXT,
    callingstationid TEXT,
    class TEXT
);
CREATE INDEX radpostauth_by_user ON radpostauth (username);

CREATE TABLE nas (
    id INTEGER PRIMARY KEY,
    nasname TEXT NOT NULL,
    shortname TEXT,
    secret TEXT NOT NULL,
    type TEXT,
    ports INTEGER,
    server TEXT,
    community TEXT,
    description TEXT
);
