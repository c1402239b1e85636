//! A command for each operation of the API.

use anyhow::{Result, ensure};
use clap::{Arg, ArgMatches, Command};
use serde_json::{Map, Value};

use super::Call;
use super::field::{Field, Kind, Kind::*};

pub(crate) const SIGN_IN: &str = "login";
pub(crate) const RULE_COLUMNS: &str = "id priority enabled not_before expires_at description rule";

pub(crate) struct Operation {
    /// The command, after its group if it has one.
    pub(crate) words: &'static str,
    /// The method and the path, as in the OpenAPI document.
    route: &'static str,
    about: &'static str,
    /// The query of a GET, and the body of anything else.
    fields: &'static [Field],
    /// What a table shows of a list. Empty for everything.
    pub(crate) columns: &'static str,
}

const fn field(key: &'static str, spelling: &'static str, kind: Kind, help: &'static str) -> Field {
    Field {
        key,
        spelling,
        kind,
        help,
    }
}

const fn command(words: &'static str, route: &'static str, about: &'static str) -> Operation {
    Operation {
        words,
        route,
        about,
        fields: &[],
        columns: "",
    }
}

const PART: Field = field("q", "TEXT", Text, "Part of a name or an address");
const CURSOR: Field = field("cursor", "--cursor", Text, "Where the page before ended");
const LIMIT: Field = field(
    "limit",
    "--limit",
    Number,
    "The rows of a page [default: 50]",
);
const SEARCH: &[Field] = &[PART, CURSOR, LIMIT];
const PRIORITY: Field = field("priority", "--priority", Number, "Lower is tried first");
const ENABLED: Field = field("enabled", "--enabled", Boolean, "Switch it on or off");
const ATTRIBUTES: &str = "Such as User-Name=bob [default: standard input]";

pub(crate) const GROUPS: &[(&str, &str)] = &[
    ("logins", "Recent logins and their reasons"),
    ("traces", "Follow one user or device through the policy"),
    ("sessions", "Open sessions, Disconnect and CoA"),
    ("leases", "Leased addresses"),
    ("lockouts", "Users who are locked out"),
    ("rules", "The stored access rules"),
    ("accounts", "Admin accounts; an ID may be a name"),
    ("tokens", "The tokens of an account"),
    ("totp", "One-time codes for signing in"),
];

#[rustfmt::skip]
pub(crate) const OPERATIONS: &[Operation] = &[
    command(SIGN_IN, "POST /v1/auth/login", "Sign in, and keep the token").with(&[
        field("username", "NAME", Text, "Your account"),
        field("password", "", Password, "Password"),
        field("totp_code", "--code", Text, "The one-time code, if TOTP is on"),
    ]),
    command("logout", "POST /v1/auth/logout", "Revoke the token, and forget it"),
    command("renew", "POST /v1/auth/renew", "Exchange the token for a new one"),
    command("whoami", "GET /v1/auth/me", "Show your account"),
    command("password", "PUT /v1/auth/password", "Change your password").with(&[
        field("current_password", "", Password, "Current password"),
        field("new_password", "", NewPassword, "New password"),
    ]),

    command("status", "GET /v1/status", "Show the server's state"),
    command("history", "GET /v1/history", "Show the rates of the last few minutes")
        .showing("time accepts_per_second rejects_per_second accounting_per_second discards_per_second latency_ms"),
    command("reload", "POST /v1/reload", "Load the configuration again, and show its mistakes"),
    command("home-servers", "GET /v1/home-servers", "List the home servers")
        .showing("name service address transport state outstanding pools"),
    command("explain", "POST /v1/explain", "Show how a request would be decided").with(&[
        field("request", "ATTRIBUTE", Attributes, ATTRIBUTES),
        field("client", "--client", Text, "The client that sends it"),
        field("site", "--site", Text, "The site that runs it"),
        field("time", "--time", Text, "When it arrives, such as \"Sat 09:00\""),
    ]),
    command("audit", "GET /v1/audit", "Search the audit log")
        .with(SEARCH).showing("id time event actor details"),

    command("logins list", "GET /v1/logins", "Search the recent logins").with(&[
        PART, CURSOR, LIMIT,
        field("result", "--result", Text, "accept, reject, challenge or no-reply"),
        field("client", "--client", Text, "A client's name"),
    ]).showing("id time result user method client station reason"),
    command("logins show", "GET /v1/logins/{id}", "Show a login, with its steps if it was traced"),
    command("traces list", "GET /v1/traces", "List the traces").showing("id subject until requests"),
    command("traces start", "POST /v1/traces", "Start a trace").with(&[
        field("subject", "SUBJECT", Text, "A user's name or a MAC address"),
        field("minutes", "--minutes", Number, "For how long [default: 5]"),
    ]),
    command("traces stop", "DELETE /v1/traces/{id}", "Stop a trace"),

    command("sessions list", "GET /v1/sessions", "Search the sessions")
        .with(SEARCH).showing("id user station address client started_at last_seen_at"),
    command("sessions disconnect", "POST /v1/sessions/{id}/disconnect", "Have the NAS end a session"),
    command("sessions coa", "POST /v1/sessions/{id}/coa", "Have the NAS change a session")
        .with(&[field("attributes", "ATTRIBUTE", Attributes, "Such as Filter-Id=slow [default: standard input]")]),
    command("leases list", "GET /v1/leases", "Search the leases")
        .with(SEARCH).showing("pool address user station expires_at"),
    command("leases release", "DELETE /v1/leases/{pool}/{address}", "Return an address to its pool"),
    command("lockouts list", "GET /v1/lockouts", "Search the lock-outs")
        .with(SEARCH).showing("id subject until"),
    command("lockouts clear", "DELETE /v1/lockouts/{id}", "End a lock-out"),

    command("rules list", "GET /v1/policy/rules", "List the rules").showing(RULE_COLUMNS),
    command("rules show", "GET /v1/policy/rules/{id}", "Show a rule"),
    command("rules create", "POST /v1/policy/rules", "Create a rule").with(&[
        field("description", "DESCRIPTION", Text, "What it is for"),
        field("rule", "RULE", Json, r#"Its body, such as {"effect": "deny", "roles": ["guests"]}"#),
        PRIORITY, ENABLED,
        field("not_before", "--not-before", Text, "When it starts, in RFC 3339"),
        field("expires_at", "--expires-at", Text, "When it ends, in RFC 3339"),
    ]),
    command("rules change", "PATCH /v1/policy/rules/{id}", "Change a rule")
        .with(&[PRIORITY, ENABLED, field("description", "--description", Text, "What it is for")]),
    command("rules delete", "DELETE /v1/policy/rules/{id}", "Delete a rule"),

    command("accounts list", "GET /v1/accounts", "List the accounts")
        .showing("username account_type enabled has_totp roles tags id"),
    command("accounts show", "GET /v1/accounts/{id}", "Show an account"),
    command("accounts create", "POST /v1/accounts", "Create an account").with(&[
        field("username", "NAME", Text, "Its name"),
        field("account_type", "--type", Text, "human or system [default: human]"),
        field("roles", "--role", List, "A role; may be repeated"),
        field("tags", "--tag", List, "A tag; may be repeated"),
        field("password", "", HumansPassword, "Password"),
    ]),
    command("accounts change", "PATCH /v1/accounts/{id}", "Enable or disable an account").with(&[ENABLED]),
    command("accounts set-password", "PATCH /v1/accounts/{id}", "Set an account's password")
        .with(&[field("password", "", NewPassword, "New password")]),
    command("accounts delete", "DELETE /v1/accounts/{id}", "Delete an account"),
    command("accounts roles", "GET /v1/accounts/{id}/roles", "Show an account's roles"),
    command("accounts set-roles", "PUT /v1/accounts/{id}/roles", "Replace all of an account's roles")
        .with(&[field("", "ROLE", List, "The roles")]),
    command("accounts tags", "GET /v1/accounts/{id}/tags", "Show an account's tags"),
    command("accounts set-tags", "PUT /v1/accounts/{id}/tags", "Replace all of an account's tags")
        .with(&[field("", "TAG", List, "The tags")]),

    command("tokens list", "GET /v1/accounts/{id}/tokens", "List an account's tokens")
        .showing("id issued_at expires_at"),
    command("tokens issue", "POST /v1/accounts/{id}/tokens", "Issue a token for a system account")
        .with(&[field("lifetime_seconds", "--seconds", Number, "Its lifetime [default: system_token_lifetime]")]),
    command("tokens revoke", "DELETE /v1/tokens/{id}", "Revoke a token by its id"),
    command("totp enroll", "POST /v1/auth/totp", "Get a secret for your authenticator app")
        .with(&[field("password", "", Password, "Password")]),
    command("totp confirm", "POST /v1/auth/totp/confirm", "Turn TOTP on")
        .with(&[field("code", "CODE", Text, "The code that the app shows")]),
    command("totp remove", "DELETE /v1/accounts/{id}/totp", "Turn an account's TOTP off"),
];

impl Operation {
    const fn with(self, fields: &'static [Field]) -> Self {
        Self { fields, ..self }
    }

    const fn showing(self, columns: &'static str) -> Self {
        Self { columns, ..self }
    }

    /// Its group, which may be empty, and its own name.
    pub(crate) fn names(&self) -> (&'static str, &'static str) {
        self.words.split_once(' ').unwrap_or(("", self.words))
    }

    pub(crate) fn command(&self) -> Command {
        let in_path = self.segments().filter_map(parameter_in);
        let in_path = in_path.map(|name| Arg::new(name).required(true));
        Command::new(self.names().1)
            .about(self.about)
            .after_help(format!("It calls {}", self.route))
            .allow_negative_numbers(true)
            .args(in_path)
            .args(self.fields.iter().filter_map(|field| field.argument()))
    }

    /// It may ask for passwords, or read standard input.
    pub(crate) fn call(&self, given: &ArgMatches) -> Result<Call> {
        let mut segments = Vec::new();
        for segment in self.segments() {
            let value = parameter_in(segment).and_then(|name| given.get_one::<String>(name));
            let value = value.map_or(segment, String::as_str);
            // A URL cannot hold these as a segment, and would lead to another route.
            ensure!(
                !["", ".", ".."].contains(&value),
                "`{value}` is no {segment}"
            );
            segments.push(value.to_owned());
        }
        let mut values = Map::new();
        for field in self.fields {
            values.extend(field.value(given)?.map(|value| (field.key.into(), value)));
        }
        let method = self.route.split(' ').next().unwrap_or_default();
        Ok(Call {
            method: method.parse()?,
            segments,
            values: match self.fields {
                [] => None,
                _ => Some(values.remove("").unwrap_or(Value::Object(values))),
            },
        })
    }

    fn segments(&self) -> impl Iterator<Item = &'static str> {
        self.route.split('/').skip(1)
    }
}

fn parameter_in(segment: &str) -> Option<&str> {
    segment.strip_prefix('{')?.strip_suffix('}')
}
