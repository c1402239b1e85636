use std::sync::LazyLock;

use radgate_radius::Dictionary;
use radgate_radius::dictionary::{DictionaryBuilder, FileParser};

const EVERY_FORMAT: &str = include_str!("../seeds/dictionary");
const RFC: &str = include_str!("../../../dictionaries/dictionary.rfc");
const SERVER: &str = include_str!("../../../dictionaries/dictionary.server");
const WANTED: &str = "
    Auth-Type Class Cleartext-Password Client-IP-Address Current-Time EAP-Message Error-Cause
    Event-Timestamp Fall-Through Filter-Id Framed-IPv6-Prefix Group-Name Hint Huntgroup-Name
    Idle-Timeout NAS-IP-Address NAS-Port NAS-Port-Id Packet-Src-IP-Address Packet-Type Prefix
    Proxy-State Proxy-To-Realm Realm Reply-Message Response-Packet-Type Service-Type
    Session-Timeout Strip-User-Name Stripped-User-Name Suffix Time-Of-Day Tmp-Integer-0
    Tunnel-Medium-Type Tunnel-Password Tunnel-Private-Group-Id Tunnel-Type User-Name User-Password
    Vendor-Specific Calling-Station-Id Connect-Info Framed-Protocol Callback-Number
    Framed-IP-Address Framed-MTU";

/// The built-in dictionary, and a vendor of every format.
pub(crate) static FULL: LazyLock<Dictionary> =
    LazyLock::new(|| extended(DictionaryBuilder::with_built_in(), &[EVERY_FORMAT]).finish());

/// Loading a configuration uses a builder up, so copying and finishing one is most of the cost of
/// an input. This one has only the attributes that the seeds name or the modules treat specially.
pub(crate) fn small_builder() -> DictionaryBuilder {
    static SMALL: LazyLock<DictionaryBuilder> = LazyLock::new(|| {
        let is_wanted = |line: &&str| {
            let attribute = line.split_whitespace().nth(1);
            attribute.is_some_and(|name| WANTED.split_whitespace().any(|wanted| wanted == name))
        };
        let lines: Vec<_> = RFC
            .lines()
            .chain(SERVER.lines())
            .filter(is_wanted)
            .collect();
        extended(DictionaryBuilder::default(), &lines)
    });
    SMALL.clone()
}

fn extended(mut builder: DictionaryBuilder, files: &[&str]) -> DictionaryBuilder {
    for file in files {
        let mut parser = FileParser::default();
        for line in file.lines() {
            if let Err(error) = parser.read_line(line, 0, &mut builder) {
                panic!("`{line}`: {error}");
            }
        }
    }
    builder
}
