//! The built-in vendors, and the dictionaries that FreeRADIUS or Wireshark has installed.

use std::fs;
use std::path::{Path, PathBuf};

use radgate_radius::Dictionary;
use radgate_radius::dictionary::DictionaryBuilder;
use radgate_source::{InstalledDictionaries, Loader, Source, load_dictionary};

use crate::support::*;

const DEBIAN: &str = "/usr/share/freeradius";
const EXAMPLE: u32 = 32473;
const EXAMPLE_FILE: &str = "VENDOR Example 32473\nBEGIN-VENDOR Example\n\
                            ATTRIBUTE Example-Plan 1 string\nEND-VENDOR Example\n";

/// The directory `share` holds the installed dictionaries.
fn with_installed(text: &str) -> Config {
    Config::new()
        .toml("server.installed_dictionaries = 'share'")
        .file("share/dictionary", text)
}

fn replying(items: &str) -> String {
    format!("alice Cleartext-Password := wonderland\n\t{items}\n")
}

fn accept(server: &Server) -> Packet {
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), ACCEPT)
}

#[test]
fn the_built_in_vendors_agree_with_freeradius() {
    let (loader, mut builder) = (Loader::new(Path::new(DEBIAN)), DictionaryBuilder::default());
    let named_at = Source::new("test", PathBuf::new(), Vec::new()).at(0..0);
    load_dictionary(&loader, Path::new("dictionary"), &named_at, &mut builder);
    assert_eq!(loader.error_count(), 0);
    let (ours, theirs) = (Dictionary::built_in(), builder.finish());
    for vendor in [
        94, 529, 1916, 2352, 3076, 3902, 4874, 6527, 13644, 14179, 29671,
    ] {
        let attributes = ours.attributes();
        let attributes: Vec<_> = attributes.filter(|one| one.id.vendor() == vendor).collect();
        assert!(!attributes.is_empty(), "{vendor}");
        for one in attributes {
            let other = theirs.by_name(&one.name).expect(&one.name);
            let [left, right] = [one, &other].map(|it| (it.id, it.data_type, it.tagged, it.hiding));
            assert_eq!(left, right, "{}", one.name);
            for name in one.value_names() {
                assert_eq!(one.value_of(name), other.value_of(name), "{name}");
            }
        }
    }
}

#[test]
fn the_common_vendors_need_nothing_installed() {
    let items = [
        r#"ERX-Service-Activate:1 = "internet(50m)""#,
        "ERX-Service-Statistics:1 = time-volume",
        "Alc-MSAP-Serv-Id = 4001",
        r#"Ascend-Data-Filter = "ip in drop tcp dstport = 25""#,
        r#"Context-Name = "retail""#,
        "ZTE-Rate-Ctrl-SCR-Down = 20000",
        "pfSense-Bandwidth-Max-Up = 1000000",
        "Airespace-QOS-Level = Gold",
        r#"ASA-Group-Policy = "staff""#,
        r#"Meraki-Ap-Name = "hall""#,
        r#"Extreme-Netlogin-Vlan = "blue""#,
    ];
    let server = Config::new()
        .toml("server.installed_dictionaries = false")
        .file("users", replying(&items.join(",\n\t")))
        .start();
    let reply = (server.radclient()).auth("User-Name = alice, User-Password = wonderland");
    reply.assert_is("Access-Accept", &items);
}

#[test]
fn installed_dictionaries_work_with_no_set_up_until_they_are_turned_off() {
    let items = [
        "F5-LTM-User-Role = Manager",
        r#"SN-VPN-Name = "wide numbers""#,
        r#"3GPP2-MN-HA-Shared-Key = "hidden""#,
        r#"WiMAX-Release = "1.0""#,
    ];
    let users = format!(
        "alice Cleartext-Password := wonderland, Lucent-Max-Shared-Users == 3\n\t{}\n",
        items.join(",\n\t")
    );
    let server = Config::new().file("users", &users).start();
    let login = |number: u8| {
        let request = "User-Name = alice, User-Password = wonderland, Lucent-Max-Shared-Users =";
        server.radclient().auth(&format!("{request} {number}"))
    };
    login(3).assert_is("Access-Accept", &items);
    assert_eq!(login(4).code, "Access-Reject");

    Config::new()
        .toml("server.installed_dictionaries = false")
        .file("users", users)
        .assert_refused(&["unknown attribute `F5-LTM-User-Role`"]);
}

#[test]
fn wiresharks_dictionaries_serve_too() {
    let server = Config::new()
        .toml("server.installed_dictionaries = '/usr/share/wireshark/radius'")
        .file(
            "users",
            replying("F5-LTM-User-Shell = tmsh, Zyxel-Privilege-AVPair = a"),
        )
        .start();
    let accept = accept(&server);
    assert_eq!(accept.vendor(3375, 5), [b"tmsh"]);
    assert_eq!(accept.vendor(890, 3), [b"a"]);
}

/// The file is right only from after the start, so the name shows when it was read.
#[test]
fn nothing_is_read_until_something_is_missed() {
    let server = with_installed("")
        .toml("sections.accounting = ['detail']\nmodules.detail.filename = 'detail'")
        .file("users", replying("Cisco-AVPair = a"))
        .policy("policy my-rules {\n}\npolicy authorize {\n my-rules()\n}\n")
        .start();
    accept(&server);
    server.config.write("share/dictionary", EXAMPLE_FILE);
    let nas = server.acct_nas();
    let record = nas.record("one", &[vsa(EXAMPLE, b"\x01\x06gold")]);
    nas.exchange(&record);
    assert_contains(&server.config.read("detail"), "Example-Plan = \"gold\"");
}

#[test]
fn what_had_a_meaning_keeps_it() {
    let installed = "ATTRIBUTE Filter-Id 200 integer\nATTRIBUTE Other-Port 5 integer\n\
                     ATTRIBUTE Our-Note 201 string\nVALUE Service-Type Renamed 2\n\
                     BEGIN-VENDOR Cisco\nATTRIBUTE Cisco-New 240 integer\nEND-VENDOR Cisco\n\
                     VENDOR Example 32473\nBEGIN-VENDOR Example\n\
                     ATTRIBUTE Example-Key 2 string encrypt=2\nEND-VENDOR Example\n";
    let users = "alice Cleartext-Password := wonderland, Attr-26.9.240 == 0x61, Attr-200 == 0x62, \
                 Attr-26 == 0x00007ed9010363\n\
                 \tFilter-Id = a, Our-Note = b, Attr-26.32474.2 = 0x64, Other-Port = 7, \
                 Service-Type = 2\n";
    let server = with_installed(installed)
        .file("dictionary", "ATTRIBUTE Our-Note 202 string\n")
        .file("users", users)
        .policy(
            "policy Other-Port {\n}\npolicy reauth {\n}\n\
             policy post-auth {\n reply = { Reply-Message = \"%{reply:Service-Type}\" }\n}\n",
        )
        .toml("sections.post-auth = ['policy']")
        .start();
    let nas = server.nas();
    let sent = [
        vsa(9, b"\xf0\x03a"),
        attr(200, "b"),
        vsa(EXAMPLE, b"\x01\x03c"),
    ];
    let accept = nas.expect(&nas.alice(&sent), ACCEPT);
    assert_eq!([accept.text(11), accept.text(202)], ["a", "b"]);
    assert_eq!(accept.integer(5), 7);
    assert_eq!(accept.vendor(32474, 2), [b"d"]);
    assert_eq!(accept.text(REPLY_MESSAGE), "Framed-User");

    let raw = with_installed(installed).file("users", replying("Attr-26.32473.2 = 0x65"));
    assert_eq!(self::accept(&raw.start()).vendor(EXAMPLE, 2), [b"e"]);
}

#[test]
fn an_attribute_of_an_unknown_vendor_can_be_tested_by_its_number() {
    let server = Config::new()
        .file(
            "users",
            "alice Cleartext-Password := wonderland, Attr-26.32473.1 == 0x61\n",
        )
        .start();
    assert_eq!(alice_gets(&server, &[vsa(EXAMPLE, b"\x01\x03a")]), ACCEPT);
    assert_eq!(alice_gets(&server, &[vsa(EXAMPLE, b"\x01\x03b")]), REJECT);
}

#[test]
fn a_name_that_would_not_do_what_it_says_stays_unknown() {
    for line in [
        "ATTRIBUTE Their-Name 1999 string",
        "ATTRIBUTE Their-Name 214 string encrypt=3",
        "ATTRIBUTE Their-Name 69 string",
    ] {
        let config = with_installed(line).file("users", replying("Their-Name = a"));
        config.assert_refused(&["unknown attribute `Their-Name`"]);
    }
}

fn with_broken_files() -> Config {
    let index = "$INCLUDE missing\n$INCLUDE dictionary\n$INCLUDE binary\n$INCLUDE stray\n\
                 $INCLUDE open\nATTRIBUTE Plain-Note 200 string\n";
    let open = "VENDOR Example 32473\nBEGIN-VENDOR Example\nATTRIBUTE Example-Bad 2 strnig\n\
                BEGIN-TLV\nATTRIBUTE Example-Child 3 string\nEND-TLV\n\
                $INCLUDE inner\nATTRIBUTE Example-Plan 1 string\n";
    with_installed(index)
        .file("share/binary", b"\xff\x00\x01ATTRIBUTE")
        .file("share/stray", "BEGIN-VENDOR No\nATTRIBUTE No-Plan 1 string")
        .file("share/open", open)
        .file("share/inner", "ATTRIBUTE Inner-Note 201 string")
}

#[test]
fn broken_files_cost_only_what_they_define_also_in_a_copy() {
    let joined = with_broken_files().toml("server.installed_dictionaries = 'joined'");
    let installed = InstalledDictionaries::at(&joined.path("share")).unwrap();
    joined.write("joined", installed.to_text());
    for config in [with_broken_files(), joined] {
        for name in ["Example-Bad", "Example-Child", "No-Plan"] {
            config.write("users", replying(&format!("{name} = a")));
            config.assert_refused(&[&format!("unknown attribute `{name}`")]);
        }
        let items = "Example-Plan = a, Plain-Note = b, Inner-Note = c";
        config.write("users", replying(items));
        let accept = accept(&config.start());
        assert_eq!(accept.vendor(EXAMPLE, 1), [b"a"]);
        assert_eq!([accept.text(200), accept.text(201)], ["b", "c"]);
    }
}

#[test]
fn a_named_directory_must_exist_and_needs_no_index() {
    let config = with_installed("").file("users", replying("Example-Plan = a"));
    fs::remove_dir_all(config.path("share")).unwrap();
    config.assert_refused(&["there is nothing at"]);
    config.write("share/dictionary.example", EXAMPLE_FILE);
    assert_eq!(accept(&config.start()).vendor(EXAMPLE, 1), [b"a"]);
}

#[test]
fn a_value_without_its_attribute_is_a_warning() {
    let config = Config::new().file("dictionary", "VALUE Our-Floor Top 9\n");
    assert_contains(&config.check().succeeds(), "warning[unused-value-name]");
}

/// radclient prints what it has read, and radgate must print the same octets in the same words.
#[test]
fn ascend_filters_are_printed_as_freeradius_prints_them() {
    let server = Config::new()
        .file("users", replying(
            "Reply-Message = \"%{Ascend-Data-Filter}\", Ascend-Data-Filter = \"%{Ascend-Data-Filter}\"",
        ))
        .start();
    for filter in [
        "ip in forward",
        "ip out drop srcip 192.0.2.0/24 dstip 198.51.100.7/32 udp",
        "ip in drop dstport != smtp srcport > 1023 tcp est",
    ] {
        let login = "User-Name = alice, User-Password = wonderland";
        let reply = (server.radclient()).auth(&format!("{login}, Ascend-Data-Filter = '{filter}'"));
        let values = reply.attributes.iter();
        let values: Vec<_> = values
            .map(|item| item.split_once(" = ").unwrap().1)
            .collect();
        assert!(values.len() == 2 && values[0] == values[1], "{values:?}");
    }
}
