//! The examples of RFC 2865 section 7 and RFC 6929 section 9.

use radgate_radius::codec::{self, PacketWriter};
use radgate_radius::{AttributeId, Packet, Pair, PairList, known};

use crate::support::{DICTIONARY, SECRET, decode, dictionary, encode, encoding, hex};

/// Decodes a packet, and checks that encoding the result gives the very same packet.
fn reread(bytes: &[u8], request: &[u8]) -> PairList {
    let packet = Packet::parse(bytes).expect("a valid packet");
    let vector = Packet::parse(request).expect("a request").authenticator();
    let with = encoding(&DICTIONARY, vector);
    let mut pairs = PairList::new();
    codec::decode(&packet, with, &mut pairs);

    let mut out = Vec::new();
    let mut writer = PacketWriter::new(packet.code(), packet.identifier(), false, with, &mut out);
    writer.add(pairs.iter()).expect("the values fit");
    writer.finish().expect("the packet fits").sign(&SECRET);
    assert_eq!(out, bytes);
    assert_eq!(
        packet.authenticator_matches(&SECRET, vector),
        bytes != request
    );
    pairs
}

fn printed(pairs: &PairList) -> String {
    let mut text = Vec::new();
    for pair in pairs.iter() {
        DICTIONARY.print_pair(pair, &mut text);
        text.push(b';');
    }
    String::from_utf8(text).expect("printed text is UTF-8")
}

#[test]
fn telnet_to_a_host() {
    let request = hex("01000038 0f403f9473978057bd83d5cb98f4227a 01066e656d6f
         02120dbe708d93d413ce3196e43f782a0aee 0406c0a80110 050600000003");
    let accept = hex("02000026 86fe220e7624ba2a1005f6bf9b55e0b2
         060600000001 0f0600000000 0e06c0a80103");
    assert_eq!(
        printed(&reread(&request, &request)),
        concat!(
            r#"User-Name = "nemo";User-Password = "arctangent";"#,
            "NAS-IP-Address = 192.168.1.16;NAS-Port = 3;"
        )
    );
    assert_eq!(
        printed(&reread(&accept, &request)),
        "Service-Type = Login-User;Login-Service = Telnet;Login-IP-Host = 192.168.1.3;"
    );
}

#[test]
fn framed_user_with_chap() {
    let request = hex("01010047 2aee86f08d0d55969ca5978e0d3367a2 0108666c6f707379
         031316e97557c316185895f293ff6344077275 0406c0a80110 050600000014
         060600000002 070600000001");
    let accept = hex("02010038 15efbc7dab26cfa3dc34d9c03c8601a4 060600000002
         070600000001 0806fffffffe 0a0600000002 0d0600000001 0c06000005dc");
    let pairs = reread(&request, &request);
    assert_eq!(pairs.value(known::CHAP_PASSWORD).unwrap()[0], 22);

    assert_eq!(
        reread(&accept, &request).integer(known::FRAMED_MTU),
        Some(1500)
    );
}

#[test]
fn challenge_and_response() {
    let first = hex("01020039 f3a47a1f6a6d76710b947ab93041a039 01076d6f707379
         021233657573778289b570885e15084825c5 0406c0a80110 050600000007");
    let challenge = hex("0b02004e 36f3c8764ae8c71157403c0c71ff9c45
         1230 4368616c6c656e67652033323736393433302e2020456e74657220726573706f6e7365
         2061742070726f6d70742e 180a3332373639343330");
    let mut second = hex("01030043 b122556d428a13d0d6253807c457ecf0 01076d6f707379
         0212692c1f205fc081b919b95195f561a581 0406c0a80110 050600000007
         18103332373639343330");
    let reject = hex("03030014 a42f4fca45916c4e09c8340f9e746aa0");
    let password = |request: &[u8]| {
        reread(request, request)
            .value(known::USER_PASSWORD)
            .unwrap()
            .to_vec()
    };
    assert_eq!(password(&first), b"challenge");
    assert_eq!(
        reread(&challenge, &first).value(known::STATE).unwrap(),
        b"32769430"
    );

    // The RFC prints the length of State in decimal.
    assert!(Packet::parse(&second).is_err());
    second[58] = 10;
    assert_eq!(password(&second), b"99101462");
    assert!(reread(&reject, &second).is_empty());
}

/// `items` is `NUMBERS=HEX` for each innermost value. Whatever encloses one is declared a TLV.
fn check_extended(items: &str, wire: &str) {
    let mut definitions = String::new();
    let mut pairs = Vec::new();
    for item in items.split(' ') {
        let (dotted, value) = item.split_once('=').expect("NUMBERS=HEX");
        let parts: Vec<_> = dotted.split('.').collect();
        let outermost = if parts[1] == "26" { 4 } else { 2 };
        for length in outermost..=parts.len() {
            let kind = if length < parts.len() {
                "tlv"
            } else {
                "octets"
            };
            let number = parts[..length].join(".");
            definitions += &format!("ATTRIBUTE X-{number} {number} {kind}\n");
        }
        let numbers: Vec<u32> = parts.iter().flat_map(|part| part.parse()).collect();
        pairs.push(Pair::new(
            AttributeId::from_dotted(&numbers).expect(dotted),
            hex(value),
        ));
    }
    let dictionary = dictionary(&definitions);
    assert_eq!(encode(&dictionary, &pairs), hex(wire), "{items}");
    assert_eq!(*decode(&dictionary, &hex(wire)), pairs, "{items}");
}

#[test]
fn extended_types() {
    for (items, wire) in [
        ("241.1=626f62", "f10601626f62"),
        ("241.2.1=2345", "f1070201042345"),
        ("241.2.1=2345 241.2.2=6789", "f10b020104234502046789"),
        ("241.2.1=2345 241.2.3.1=abcd", "f10d020104234503060104abcd"),
        (
            "241.2.1=2345 241.2.3.1=abcd 241.2.3.2=666f6f",
            "f1120201042345030b0104abcd0205666f6f",
        ),
        ("241.1.1.2.3.4.5=cdef", "f10f01010c020a030804060504cdef"),
        ("241.26.1.4=74657374", "f10c1a000000010474657374"),
        ("241.26.1.5.3=74657374", "f10e1a0000000105030674657374"),
    ] {
        check_extended(items, wire);
    }
}

#[test]
fn long_extended_types() {
    for (items, wire) in [
        ("245.1=626f62", "f5070100626f62"),
        ("245.2.1=2345", "f508020001042345"),
        ("245.2.1=2345 245.2.2=6789", "f50c02000104234502046789"),
        (
            "245.2.1=2345 245.2.3.1=abcd",
            "f50e02000104234503060104abcd",
        ),
        (
            "245.2.1=2345 245.2.3.1=abcd 245.2.3.2=666f6f",
            "f513020001042345030b0104abcd0205666f6f",
        ),
        ("245.1.1.2.3.4.5=cdef", "f5100100010c020a030804060504cdef"),
        ("245.26.1.4=74657374", "f50d1a00000000010474657374"),
        ("245.26.1.5.3=74657374", "f50f1a000000000105030674657374"),
    ] {
        check_extended(items, wire);
    }
}

#[test]
fn fragmented_values() {
    let data = ["a".repeat(251), "b".repeat(251), "c".repeat(30)].concat();
    let (first, rest) = data.split_at(2 * 251);
    check_extended(
        &format!("245.4={data}"),
        &format!("f5ff0480 {first} f5130400 {rest}"),
    );
    let (first, rest) = data.split_at(2 * 246);
    check_extended(
        &format!("245.26.1.6={data}"),
        &format!("f5ff1a80 00000001 06 {first} f5181a00 {rest}"),
    );
}
