//! The validity of certificates and CRLs, and the warnings about it.

use jiff::{SignedDuration, Timestamp};
use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::x509::{X509CrlRef, X509Ref};
use radgate_source::{Diagnostic, Loader, Location};

use crate::facts::one_line;

const NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);

#[derive(Debug, PartialEq, Eq)]
enum Trouble {
    Early,
    Expired,
    Expiring,
}

pub(crate) fn timestamp(time: &Asn1TimeRef) -> Option<Timestamp> {
    let since_epoch = Asn1Time::from_unix(0).ok()?.diff(time).ok()?;
    let seconds = i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs);
    // RFC 5280's date for "never", the last second of 9999, is beyond the range of a timestamp.
    Some(Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX))
}

pub(crate) fn warn_of_certificate(loader: &Loader, location: &Location, certificate: &X509Ref) {
    let (start, end) = (certificate.not_before(), certificate.not_after());
    let Some((trouble, words)) = trouble(start, Some(end)) else {
        return;
    };
    let (lint, help) = match trouble {
        Trouble::Early => ("certificate-not-yet-valid", "check this machine's clock"),
        Trouble::Expired => (
            "certificate-expired",
            "peers refuse it: renew it and reload",
        ),
        Trouble::Expiring => ("certificate-expires-soon", "renew it and reload"),
    };
    let message = format!(
        "the certificate `{}` {words}",
        one_line(certificate.subject_name())
    );
    loader.warn(|| Diagnostic::warning(location, message).help(help).lint(lint));
}

pub(crate) fn warn_of_crl(loader: &Loader, location: &Location, crl: &X509CrlRef) {
    let Some((trouble, words)) = trouble(crl.last_update(), crl.next_update()) else {
        return;
    };
    let lint = match trouble {
        Trouble::Early => "crl-not-yet-valid",
        Trouble::Expired => "crl-expired",
        Trouble::Expiring => "crl-expires-soon",
    };
    let message = format!("the CRL of `{}` {words}", one_line(crl.issuer_name()));
    let help = "without a current CRL, every certificate from that CA is refused";
    loader.warn(|| Diagnostic::warning(location, message).help(help).lint(lint));
}

fn trouble(start: &Asn1TimeRef, end: Option<&Asn1TimeRef>) -> Option<(Trouble, String)> {
    let now = Timestamp::now();
    let start = timestamp(start)?;
    let end = end.and_then(timestamp).unwrap_or(Timestamp::MAX);
    let (trouble, verb, date) = if end < now {
        (Trouble::Expired, "expired on", end)
    } else if now < start {
        (Trouble::Early, "is not valid until", start)
    } else if now.duration_until(end) < NOTICE {
        (Trouble::Expiring, "expires soon, on", end)
    } else {
        return None;
    };
    Some((trouble, format!("{verb} {}", date.strftime("%F %R UTC"))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_has_its_trouble() -> Result<(), openssl::error::ErrorStack> {
        let in_days = |days: i64| Asn1Time::from_unix(Timestamp::now().as_second() + days * 86_400);
        for (start, end, expected) in [
            (in_days(-9)?, in_days(-1)?, Some(Trouble::Expired)),
            (in_days(-9)?, in_days(29)?, Some(Trouble::Expiring)),
            (in_days(-9)?, in_days(31)?, None),
            (in_days(1)?, in_days(99)?, Some(Trouble::Early)),
            (in_days(-9)?, Asn1Time::from_str("99991231235959Z")?, None),
        ] {
            assert_eq!(
                trouble(&start, Some(&end)).map(|(trouble, _)| trouble),
                expected
            );
        }
        Ok(())
    }
}
