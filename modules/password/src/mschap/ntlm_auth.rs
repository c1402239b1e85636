//! Has a Windows domain check an MS-CHAP response, through Samba's `ntlm_auth`.

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use radgate_password::mschap::{NtResponse, SessionKey};
use radgate_pipeline::program::{Finished, Program, ProgramError, os_text};
use radgate_pipeline::queue::Queue;
use radgate_pipeline::{Build, Code, Scope, windows_name};
use radgate_radius::text::escaped;
use radgate_source::{Setting, Table};

use super::failure::Restriction;

/// The NTSTATUS values that are about the account. Any other means that the domain could not be
/// asked.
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

/// No winbindd, no logon server, no domain controller, a timeout, and a broken trust.
const OUTAGES: [&str; 5] = [
    "reading winbind reply failed",
    "(0xc000005e)",
    "(0xc0000233)",
    "(0xc00000b5)",
    "(0xc000018d)",
];

pub(super) struct NtlmAuth {
    program: Program,
    domain: Option<String>,
    splits_names: bool,
    /// It is asked even about users who have a stored password.
    pub(super) is_always_asked: bool,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum NtlmAuthError {
    #[error("the name holds a domain or is a machine's; see `split_names`")]
    QualifiedName,
    #[error("the user's name is empty")]
    EmptyName,
    /// The domain has answered with one of [`REFUSALS`].
    #[error("{meaning}")]
    Refused {
        meaning: &'static str,
        restriction: Option<Restriction>,
    },
    #[error("it printed no NT_KEY")]
    NoKey,
    #[error("it printed a key, but failed")]
    KeyWithFailure,
    #[error("exit status {status}: {output}")]
    Failed {
        status: i32,
        output: String,
        is_outage: bool,
    },
    #[error(transparent)]
    Program(#[from] ProgramError),
}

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
    ) -> Result<SessionKey, NtlmAuthError> {
        let name = scope.request.lookup_name().unwrap_or_default();
        let (domain, user) = windows_name::split(name);
        if user != name && !self.splits_names {
            return Err(NtlmAuthError::QualifiedName);
        }
        // Without a name, ntlm_auth takes that of the process.
        if user.is_empty() {
            return Err(NtlmAuthError::EmptyName);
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

fn read_answer(finished: &Finished) -> Result<SessionKey, NtlmAuthError> {
    let output = finished.output.trim_ascii();
    if finished.status == 0 {
        let digits = output.strip_prefix(b"NT_KEY: ");
        let key =
            digits.and_then(|digits| HEXLOWER_PERMISSIVE.decode(digits).ok()?.try_into().ok());
        return key.map(SessionKey).ok_or(NtlmAuthError::NoKey);
    }
    let text = String::from_utf8_lossy(output).to_ascii_lowercase();
    let known = REFUSALS
        .iter()
        .find(|(status, ..)| text.contains(&format!("(0x{status})")));
    Err(match known {
        Some(&(_, meaning, restriction)) => NtlmAuthError::Refused {
            meaning,
            restriction,
        },
        None if text.contains("nt_key") => NtlmAuthError::KeyWithFailure,
        None => NtlmAuthError::Failed {
            status: finished.status,
            output: escaped(&output[..output.len().min(120)]),
            is_outage: OUTAGES.iter().any(|sign| text.contains(sign)),
        },
    })
}

impl NtlmAuthError {
    /// The text for the request's cause.
    pub(super) fn cause(&self) -> String {
        format!("ntlm_auth: {self}")
    }

    pub(super) fn code(&self) -> Code {
        match self {
            Self::QualifiedName | Self::EmptyName => Code::Invalid,
            Self::Refused { restriction, .. } => {
                restriction.map_or(Code::Reject, Restriction::code)
            }
            Self::NoKey | Self::KeyWithFailure | Self::Failed { .. } => Code::Fail,
            Self::Program(error) => error.code(),
        }
    }

    pub(super) fn restriction(&self) -> Option<Restriction> {
        match self {
            Self::Refused { restriction, .. } => *restriction,
            _ => None,
        }
    }

    pub(super) fn is_outage(&self) -> bool {
        match self {
            Self::Failed { is_outage, .. } => *is_outage,
            Self::Program(error) => error.is_outage(),
            _ => false,
        }
    }
}
