//! Has a Windows domain check an MS-CHAP response, through Samba's `ntlm_auth`.

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use radgate_pipeline::program::{Finished, Program, ProgramError, os_text};
use radgate_pipeline::queue::Queue;
use radgate_pipeline::{Build, Code, Scope, windows_name};
use radgate_radius::text::escaped;
use radgate_source::{Setting, Table};

use super::{NtResponse, Restriction, SessionKey};

/// The NTSTATUS values that are about the account. Any other means that the domain was not heard.
const REFUSALS: [(&str, &str, Option<Restriction>); 11] = [
    ("c000006d", "wrong name or password", None),
    ("c000006a", "wrong password", None),
    ("c0000064", "no such user", None),
    ("c000006e", "the account is restricted", None),
    ("c000006f", "outside the account's hours", None),
    ("c0000070", "not allowed from this machine", None),
    (
        "c0000072",
        "the account is disabled",
        Some(Restriction::Disabled),
    ),
    (
        "c0000193",
        "the account has expired",
        Some(Restriction::Disabled),
    ),
    (
        "c0000234",
        "the account is locked out",
        Some(Restriction::Locked),
    ),
    (
        "c0000071",
        "the password has expired",
        Some(Restriction::PasswordExpired),
    ),
    (
        "c0000224",
        "the password must be changed",
        Some(Restriction::PasswordExpired),
    ),
];

pub(super) struct NtlmAuth {
    program: Program,
    domain: Option<String>,
    splits_names: bool,
    /// It is asked even about users who have a stored password.
    pub(super) is_always_asked: bool,
}

pub(super) struct Denial {
    pub(super) is_outage: bool,
    pub(super) code: Code,
    pub(super) reason: String,
    pub(super) restriction: Option<Restriction>,
}

/// No winbindd, no logon server, no domain controller, a timeout, and a broken trust.
const OUTAGES: [&str; 5] = [
    "reading winbind reply failed",
    "(0xc000005e)",
    "(0xc0000233)",
    "(0xc00000b5)",
    "(0xc000018d)",
];

impl NtlmAuth {
    pub(super) fn load(table: &Table, build: &Build) -> Option<Self> {
        let program = Program::load(table, build);
        let domain = table
            .get("domain")
            .and_then(Setting::string)
            .map(str::to_owned);
        let splits_names = table.boolean("split_names", false);
        let is_always_asked = table.boolean("always", false);
        table.finish();
        Some(Self {
            program: program?,
            is_always_asked,
            splits_names,
            domain,
        })
    }

    pub(super) fn requests(&self) -> &Queue {
        self.program.requests()
    }

    /// The account is the one that `authorize` looked up. MS-CHAP-User-Name only goes into the
    /// challenge: a peer could otherwise prove one account and be given another's rights.
    pub(super) async fn verify(
        &self,
        challenge: &[u8; 8],
        response: &NtResponse,
        scope: Scope<'_>,
    ) -> Result<SessionKey, Denial> {
        let name = scope.request.lookup_name().unwrap_or_default();
        let (domain, user) = windows_name::split(name);
        if user != name && !self.splits_names {
            return Err(Denial::new(
                Code::Invalid,
                "the name holds a domain or is a machine's; see `split_names`",
            ));
        }
        // Without a name, ntlm_auth takes that of the process.
        if user.is_empty() {
            return Err(Denial::new(Code::Invalid, "the user's name is empty"));
        }
        let option = |name: &str, value: &[u8]| os_text([name.as_bytes(), value].concat());
        let mut command = self.program.command(scope)?;
        command
            .arg("--request-nt-key")
            .arg(option("--username=", &user)?);
        if let Some(domain) = domain.or(self.domain.as_deref().map(str::as_bytes)) {
            command.arg(option("--domain=", domain)?);
        }
        command.arg(format!("--challenge={}", HEXLOWER.encode(challenge)));
        command.arg(format!("--nt-response={}", HEXLOWER.encode(response)));
        read_answer(&self.program.run(command).await?)
    }
}

fn read_answer(finished: &Finished) -> Result<SessionKey, Denial> {
    let output = finished.output.trim_ascii();
    if finished.status == 0 {
        let digits = output.strip_prefix(b"NT_KEY: ");
        let key =
            digits.and_then(|digits| HEXLOWER_PERMISSIVE.decode(digits).ok()?.try_into().ok());
        return key
            .map(SessionKey)
            .ok_or_else(|| Denial::new(Code::Fail, "it printed no NT_KEY"));
    }
    let text = String::from_utf8_lossy(output).to_ascii_lowercase();
    let known = REFUSALS
        .iter()
        .find(|(status, ..)| text.contains(&format!("(0x{status})")));
    Err(match known {
        Some(&(_, meaning, restriction)) => Denial {
            restriction,
            ..Denial::new(restriction.map_or(Code::Reject, Restriction::code), meaning)
        },
        None if text.contains("nt_key") => Denial::new(Code::Fail, "it printed a key, but failed"),
        None => {
            let start = escaped(&output[..output.len().min(120)]);
            Denial {
                is_outage: OUTAGES.iter().any(|sign| text.contains(sign)),
                ..Denial::new(
                    Code::Fail,
                    &format!("exit status {}: {start}", finished.status),
                )
            }
        }
    })
}

impl Denial {
    fn new(code: Code, cause: &str) -> Self {
        Self {
            code,
            reason: format!("ntlm_auth: {cause}"),
            restriction: None,
            is_outage: false,
        }
    }
}

impl From<ProgramError> for Denial {
    fn from(error: ProgramError) -> Self {
        Self {
            is_outage: error.is_outage(),
            ..Self::new(error.code(), &error.to_string())
        }
    }
}
