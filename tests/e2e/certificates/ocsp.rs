//! OCSP, with answers that `openssl ocsp` signs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread;

use radgate_tls::Ocsp;

use super::pki::Pki;
use crate::support::{accept, assert_contains, runtime};

/// `openssl ocsp -port` would listen on every address, so the HTTP side is here, on loopback.
pub(super) struct Responder {
    pub(super) pki: Pki,
    pub(super) listener: TcpListener,
}

impl Responder {
    /// Its CA has signed `good`, `gone` and `stray`, and has a record of the first two.
    pub(super) fn new() -> Self {
        let (pki, listener) = (Pki::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let address = listener.local_addr().unwrap();
        for name in ["good", "gone", "stray"] {
            pki.sign(
                name,
                "ca",
                90,
                &format!("authorityInfoAccess = OCSP;URI:http://{address}/"),
            );
        }
        let (good, gone) = (pki.serial("good.pem"), pki.serial("gone.pem"));
        pki.write(
            "database",
            format!(
                "V\t491231000000Z\t\t{good}\tunknown\t/CN=good\n\
             R\t491231000000Z\t200101000000Z\t{gone}\tunknown\t/CN=gone\n"
            ),
        );
        Self { pki, listener }
    }

    fn client(&self, keys: &str) -> Ocsp {
        let (ocsp, diagnostics) = self.pki.load(&format!("[ocsp]\n{keys}"), Ocsp::load);
        ocsp.unwrap_or_else(|| panic!("{diagnostics}"))
    }

    fn check(&self, ocsp: &Ocsp, name: &str) -> Result<(), String> {
        let leaf = self.pki.x509(&format!("{name}.pem"));
        let ca = self.pki.x509("ca.pem");
        let ocsp = ocsp.clone();
        let runtime = runtime();
        let task = runtime.spawn(async move { ocsp.check(&leaf, &ca).await });
        runtime
            .block_on(task)
            .unwrap()
            .map_err(|failure| failure.to_string())
    }

    /// Checks NAME.pem while one request is answered with what `answer` makes of it.
    fn exchange(
        &self,
        ocsp: &Ocsp,
        name: &str,
        answer: impl FnOnce(&[u8]) -> Vec<u8>,
    ) -> Result<(), String> {
        thread::scope(|scope| {
            let check = scope.spawn(|| self.check(ocsp, name));
            self.serve_one(answer);
            check.join().unwrap()
        })
    }

    pub(super) fn serve_one(&self, answer: impl FnOnce(&[u8]) -> Vec<u8>) {
        let mut stream = accept(&self.listener);
        let body = answer(&read_body(&stream));
        let head = format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n", body.len());
        // The client hangs up on an answer that is too long.
        let _ = stream.write_all(&[head.into_bytes(), body].concat());
    }

    pub(super) fn signed_by(&self, signer: &str, request: &[u8]) -> Vec<u8> {
        self.pki.write("query", request);
        self.pki.openssl(&format!(
            "ocsp -index database -CA ca.pem -rsigner {signer}.pem -rkey {signer}.key -ndays 1 \
             -reqin query -respout answer"
        ));
        std::fs::read(self.pki.path("answer")).unwrap()
    }
}

fn read_body(stream: impl Read) -> Vec<u8> {
    let mut reader = BufReader::new(stream);
    let mut length = 0;
    for line in reader.by_ref().lines() {
        let line = line.unwrap().to_lowercase();
        if let Some(digits) = line.strip_prefix("content-length: ") {
            length = digits.parse().unwrap();
        } else if line.is_empty() {
            break;
        }
    }
    let mut body = vec![0; length];
    reader.read_exact(&mut body).unwrap();
    body
}

#[test]
fn only_a_good_answer_from_the_ca_or_its_responder_passes_even_with_soft_fail() {
    let responder = Responder::new();
    responder
        .pki
        .sign("delegate", "ca", 90, "extendedKeyUsage = OCSPSigning");
    let ocsp = responder.client("timeout = '60s'\nsoft_fail = true\ncache = '0s'");
    let ask = |name, signer| {
        responder.exchange(&ocsp, name, |request| responder.signed_by(signer, request))
    };
    assert_eq!(ask("good", "delegate"), Ok(()));
    assert_eq!(ask("good", "ca"), Ok(()));
    let about_good = std::fs::read(responder.pki.path("answer")).unwrap();
    assert_contains(&ask("gone", "ca").unwrap_err(), "is revoked");
    assert_contains(&ask("stray", "ca").unwrap_err(), "does not know");
    assert_contains(&ask("good", "good").unwrap_err(), "is not signed by");
    let replayed = responder.exchange(&ocsp, "gone", |_| about_good);
    assert_contains(&replayed.unwrap_err(), "about another certificate");
}

#[test]
fn a_good_answer_is_remembered_for_that_certificate_alone() {
    let responder = Responder::new();
    let ocsp = responder.client("timeout = '60s'");
    let answer = |request: &[u8]| responder.signed_by("ca", request);
    assert_eq!(responder.exchange(&ocsp, "good", answer), Ok(()));
    assert_eq!(responder.check(&ocsp, "good"), Ok(()));
    assert!(responder.exchange(&ocsp, "gone", answer).is_err());
}

#[test]
fn no_answer_refuses_unless_soft_fail_is_set() {
    let responder = Responder::new();
    let patient = responder.client("timeout = '60s'");
    for (size, cause) in [(10, "is not OCSP"), (70_000, "limit of 64 KiB")] {
        let outcome = responder.exchange(&patient, "good", |_| vec![b'x'; size]);
        assert_contains(&outcome.unwrap_err(), cause);
    }
    assert_contains(
        &responder.check(&patient, "server").unwrap_err(),
        "names no OCSP responder",
    );

    let address = responder.listener.local_addr().unwrap();
    let silent = format!("url = 'http://{address}'\ntimeout = '50ms'\n");
    let outcome = responder.check(&responder.client(&silent), "server");
    assert_contains(&outcome.unwrap_err(), "nothing came within 50ms");
    let forgiving = responder.client(&format!("{silent}soft_fail = true"));
    assert_eq!(responder.check(&forgiving, "server"), Ok(()));
}
