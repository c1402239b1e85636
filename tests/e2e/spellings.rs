//! Values and `users` entries as people write them, compared with FreeRADIUS where it reads them too.

use crate::support::*;

/// radclient encodes each text, and radgate accepts the login only if it reads the same octets.
#[track_caller]
fn assert_read_as_radclient_does(attribute: &str, texts: &[&str]) {
    let entry =
        |(number, text)| format!("u{number} {attribute} == \"{text}\", Auth-Type := Accept\n");
    let server = Config::new()
        .users(texts.iter().enumerate().map(entry).collect::<String>())
        .start();
    for (number, text) in texts.iter().enumerate() {
        let request = format!("User-Name = u{number}, {attribute} = \"{text}\"");
        assert_eq!(
            server.radclient().auth(&request).code,
            "Access-Accept",
            "{text}"
        );
    }
}

#[test]
fn ascend_filters_have_the_octets_that_freeradius_sends() {
    assert_read_as_radclient_does(
        "Ascend-Data-Filter",
        &[
            "ip in forward",
            "IP Out DROP",
            "ip in forward dstip 192.0.2.0/24",
            "ip in forward srcip 198.51.100.7/32 dstip 0.0.0.0/0 0",
            "ip in drop tcp dstport = 25",
            "ip in drop dstport = smtp tcp est",
            "ip out forward udp srcport < 1024 dstport != domain",
            "ip out forward 47 srcip 10.1/16 srcport > ftp-data",
            "ip in drop icmp srcip 10.1.2.3 dstip 172.16.0.1",
            "ip in drop ospf srcip 192.0.2.1 dstip 224.0.0.5",
            "generic in drop",
            "generic in forward 12 ffff00000000 080600000000",
            "generic out drop 0 ffffffffffff 0123456789ab != more",
            "generic out drop 300 ffffffffffff 0123456789ab more ==",
            "ipx in drop",
            "ipx in drop srcipxnet 0x1a2b srcipxnode 0x0123456789ab",
            "ipx out forward dstipxnet 10 dstipxnode 0123456789AB dstipxsock > 451",
        ],
    );
}

#[test]
fn dates_are_those_that_freeradius_reads() {
    assert_read_as_radclient_does(
        "Event-Timestamp",
        &[
            "Mar 14 2031",
            "14 MARCH 2031 9:30",
            "2031 Mar 14",
            "14 2031 Jul",
            "Mar 14 09:30:00 2031",
            "09:30:05 14 Mar 2031",
            "March 14, 2031",
            "14th Mar 2031",
            "31 Dec 2031 24:00:00",
        ],
    );
}

#[test]
fn an_entry_gives_the_reply_that_freeradius_gives() {
    let users = r#"
"CORP\tess" Cleartext-Password := "pw", Expiration == "14 Mar 2037"
	Cisco-AVPair = "psk-mode=ascii",
	Cisco-AVPair = "psk=a-made-up-key",
	Filter-Id += "a",
	Filter-Id = "b",
	Framed-Route := "192.0.2.0/24",
	Framed-Route := "198.51.100.0/24",
	Framed-IP-Address = 192.0.2.5/32,
	Fall-Through = Yes
DEFAULT
	Filter-Id = "c",
	Reply-Message = "%{User-Password}",
	Reply-Message = "again"
"#;
    let request = r#"User-Name = "CORP\\tess", User-Password = pw"#;
    let ours = Config::new().users(users).start().radclient().auth(request);
    assert_eq!((&*ours.code, ours.attributes.len()), ("Access-Accept", 9));
    // Without its expiration module, FreeRADIUS cannot compare the date.
    let theirs = FreeRadius::start(&users.replace(", Expiration == \"14 Mar 2037\"", ""));
    assert_eq!(ours, theirs.config.radclient(HOME_SECRET).auth(request));
}

#[test]
fn an_account_ends_at_its_expiration_or_never() {
    let server = Config::new()
        .toml("sections.authorize = ['files', 'expiration', 'logintime', 'pap']")
        .users(
            "old Cleartext-Password := pw, Expiration == 2001-03-14\n\
             lasting Cleartext-Password := pw, Expiration := '31 Dec 2999', Login-Time := 'All00:00-24:00,'\n",
        )
        .start();
    login(&server, "old", "pw", REJECT);
    assert!(
        login(&server, "lasting", "pw", ACCEPT)
            .attributes()
            .is_empty()
    );
}

#[test]
fn an_ambiguous_date_is_refused_with_its_cause() {
    Config::new()
        .users("bob Expiration := 03/04/2031\n")
        .assert_refused(&["users:1", "either way round"]);
}
