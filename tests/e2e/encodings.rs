//! radclient and radgate agree on each encoding, in both directions, with Debian's dictionaries.

use crate::support::*;

const LOCAL_DICTIONARY: &str = "
ATTRIBUTE Example-Note 241.200 string
ATTRIBUTE Example-Blob 245.200 octets
VENDOR Example 32473
BEGIN-VENDOR Example format=Extended-Vendor-Specific-1
ATTRIBUTE Example-Short-Evs 1 string
END-VENDOR Example
BEGIN-VENDOR Example format=Extended-Vendor-Specific-6
ATTRIBUTE Example-Long-Evs 2 octets
END-VENDOR Example
";

fn serve(checks: &[&str], replies: &[&str]) -> Server {
    let checks: String = checks
        .iter()
        .map(|item| format!(", {}", item.replacen(" = ", " == ", 1)))
        .collect();
    let replies: Vec<_> = replies
        .iter()
        .map(|item| item.replacen(" = ", " += ", 1))
        .collect();
    Config::new()
        .toml("server.dictionaries = ['/usr/share/freeradius/dictionary']")
        .file("dictionary", LOCAL_DICTIONARY)
        .users(format!(
            "bob Cleartext-Password := pw{checks}\n\t{}",
            replies.join(",\n\t")
        ))
        .start()
}

/// The login succeeds only if the server reads each of `sent` as radclient meant it, and radclient
/// must print `replied` as the `users` file spells it.
#[track_caller]
fn assert_agreement(sent: &[&str], replied: &[&str]) {
    let server = serve(sent, replied);
    let request = [&["User-Name = bob", "User-Password = pw"], sent]
        .concat()
        .join("\n");
    let client = server.radclient().dictionary(LOCAL_DICTIONARY);
    client.auth(&request).assert_is("Access-Accept", replied);
}

#[track_caller]
fn assert_round_trip(items: &[&str]) {
    assert_agreement(items, items);
}

fn long_octets(name: &str) -> String {
    let hex: String = (0..300)
        .map(|index| format!("{:02x}", index % 251))
        .collect();
    format!("{name} = 0x{hex}")
}

#[test]
fn data_types() {
    assert_round_trip(&[
        r#"Filter-Id = "größe \"quoted\"""#,
        "Class = 0x00ff00",
        "Session-Timeout = 4294967295",
        "Service-Type = Framed-User",
        "Framed-IP-Address = 192.0.2.1",
        "Login-IPv6-Host = 2001:db8::1",
        "Framed-IPv6-Prefix = 2001:db8:1::/48",
        "Framed-Interface-Id = 1234:5678:9abc:def0",
        "PMIP6-Home-IPv4-HoA = 192.0.2.0/24",
        "MIP6-Feature-Vector = 18446744073709551615",
        "3GPP2-GMT-Time-Zone-Offset = -3600",
        "WiMAX-Device-Authentication-Indicator = 200",
        "WiMAX-PDFID = 65535",
        "WiMAX-DHCPv4-Server = 192.0.2.2",
    ]);
}

#[test]
fn tags() {
    assert_round_trip(&[
        "Tunnel-Type:1 = VLAN",
        "Tunnel-Type:31 = L2TP",
        "Tunnel-Preference:2 = 16777215",
        r#"Tunnel-Private-Group-Id:2 = "blue""#,
        r#"ERX-Service-Activate:3 = "video""#,
    ]);
}

#[test]
fn an_absent_tag_takes_an_octet_only_in_integers_and_tunnel_password() {
    let server = serve(
        &[],
        &[
            "Tunnel-Type = VLAN",
            "Tunnel-Private-Group-Id = 974",
            "Tunnel-Password = a",
            "Tunnel-Password:3 = b",
        ],
    );
    let nas = server.nas();
    let reply = nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT);
    assert_eq!(reply.attributes()[..2], [integer(64, 13), attr(81, "974")]);
    let passwords = reply.all(TUNNEL_PASSWORD);
    assert_eq!([passwords[0][0], passwords[1][0]], [0, 3]);
    assert_ne!(passwords[0][1..3], passwords[1][1..3], "the salts");
}

#[test]
fn vendor_formats() {
    assert_round_trip(&[
        r#"Cisco-AVPair = "format 1,1""#,
        "Lucent-Max-Shared-Users = 21",
        r#"SN-VPN-Name = "format 2,2""#,
        r#"USR-Last-Number-Dialed-Out = "format 4,0""#,
        "USR-Channel = 40",
    ]);
}

#[test]
fn wimax_tlvs_and_continuation() {
    assert_round_trip(&[
        r#"WiMAX-Release = "1.0""#,
        "WiMAX-Accounting-Capabilities = IP-Session-Based",
        &long_octets("WiMAX-AAA-Session-Id"),
    ]);
}

#[test]
fn extended_and_long_extended() {
    assert_round_trip(&[
        r#"Example-Note = "short""#,
        "IP-Port-Limit = 500",
        "Example-Blob = 0x0102",
    ]);
}

/// radclient 3.2 does not join these fragments, not even FreeRADIUS's own, so the reply is compared
/// with the layout of RFC 6929 section 2.2.
#[test]
fn long_extended_fragments() {
    assert_agreement(&[&long_octets("Example-Blob")], &["Class = 0x01"]);

    let server = serve(&[], &[&long_octets("Example-Blob")]);
    let nas = server.nas();
    let reply = nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT);
    let value: Vec<u8> = (0..251).chain(0..49).collect();
    let fragments = [
        [&[200, 0x80], &value[..251]].concat(),
        [&[200, 0], &value[251..]].concat(),
    ];
    assert_eq!(reply.all(245), fragments);
}

#[test]
fn extended_vendor_specific() {
    assert_round_trip(&[
        r#"Example-Short-Evs = "short""#,
        &long_octets("Example-Long-Evs"),
    ]);
}

#[test]
fn the_three_ways_of_hiding() {
    assert_agreement(
        &[],
        &[
            "MS-CHAP-MPPE-Keys = 0x0102030405060708090a0b0c0d0e0f101112131415160000",
            r#"Tunnel-Password:1 = "a tunnel password that fills three blocks""#,
            "MS-MPPE-Recv-Key = 0x000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d0000",
            "WiMAX-MSK = 0x000102030405060708090a0b0c0d0e0f1011",
            r#"Ascend-Send-Secret = "ascend""#,
        ],
    );
}

#[test]
fn hidden_values_in_a_request() {
    assert_round_trip(&[r#"Ascend-Receive-Secret = "ascend""#]);
}

#[test]
fn a_vendor_value_that_would_wrap_its_length_is_refused() {
    let entry = |length| {
        format!(
            "bob Auth-Type := Accept\n\tCisco-AVPair = {}",
            "x".repeat(length)
        )
    };
    Config::new()
        .users(entry(248))
        .assert_refused(&["users:3", "247"]);
    let server = Config::new().users(entry(247)).start();
    let nas = server.nas();
    assert_eq!(
        nas.expect(&nas.login("bob", &[]), ACCEPT).vendor(CISCO, 1),
        [[b'x'; 247]]
    );
}

/// RFC 4849: the long rule crosses from one attribute into the next.
#[test]
fn filter_rules_are_one_string_with_separators() {
    let long = format!(
        "NAS-Filter-Rule = \"permit in ip from {}\"",
        "x".repeat(220)
    );
    assert_round_trip(&[r#"NAS-Filter-Rule = "deny in ip from any to any""#]);
    assert_agreement(
        &[],
        &[
            r#"NAS-Filter-Rule = "deny in 6 from any to any 25""#,
            &long,
            r#"NAS-Filter-Rule = "deny in ip from any to any""#,
        ],
    );
}
