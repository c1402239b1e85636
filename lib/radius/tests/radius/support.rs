use std::sync::LazyLock;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use radgate_radius::codec::{self, Encoding, PacketWriter};
use radgate_radius::dictionary::{DictionaryBuilder, FileParser};
use radgate_radius::{
    Attribute, Authenticator, DataType, Dictionary, Hiding, Packet, PacketCode, Pair, PairList,
    SharedSecret,
};

/// The secret of RFC 2865 section 7.
pub(crate) static SECRET: LazyLock<SharedSecret> =
    LazyLock::new(|| SharedSecret::new(b"xyzzy5461"));

/// Every type, flag and framing, under names that start with `T-`.
pub(crate) const DEFINITIONS: &str = "
ATTRIBUTE T-String 200 string
ATTRIBUTE T-Octets 201 octets
ATTRIBUTE T-Fixed 202 octets[5]
ATTRIBUTE T-Byte 203 byte
ATTRIBUTE T-Short 204 short
ATTRIBUTE T-Integer 205 integer
VALUE T-Integer Zero 0
ATTRIBUTE T-Integer64 206 integer64
ATTRIBUTE T-Signed 207 signed
VALUE T-Signed Seven 7
ATTRIBUTE T-Date 208 date
ATTRIBUTE T-IPv4 209 ipaddr
ATTRIBUTE T-IPv6 210 ipv6addr
ATTRIBUTE T-Combo 211 combo-ip
ATTRIBUTE T-IPv4-Prefix 212 ipv4prefix
ATTRIBUTE T-IPv6-Prefix 213 ipv6prefix
ATTRIBUTE T-Ifid 214 ifid
ATTRIBUTE T-Ether 215 ether
ATTRIBUTE T-Abinary 216 abinary
ATTRIBUTE T-Tagged-String 217 string has_tag
ATTRIBUTE T-Tagged-Integer 218 integer has_tag
ATTRIBUTE T-Hidden-1 219 string encrypt=1
ATTRIBUTE T-Hidden-2 220 octets encrypt=2
ATTRIBUTE T-Hidden-3 221 string encrypt=3
ATTRIBUTE T-Hidden-Tagged 222 string has_tag,encrypt=2
ATTRIBUTE T-Hidden-Integer 223 integer encrypt=1
ATTRIBUTE T-Concat 224 octets concat
ATTRIBUTE T-Extended 241.200 octets
ATTRIBUTE T-Tlv 241.201 tlv
ATTRIBUTE T-Child 241.201.1 integer
ATTRIBUTE T-Inner-Tlv 241.201.2 tlv
ATTRIBUTE T-Grandchild 241.201.2.1 octets
ATTRIBUTE T-Long 245.200 octets
ATTRIBUTE T-Long-Too 246.200 octets
VENDOR Example 32473 format=1,1,c
BEGIN-VENDOR Example
ATTRIBUTE T-Continued 1 octets
ATTRIBUTE T-Continued-Tlv 2 tlv
ATTRIBUTE T-Continued-Child 2.1 octets
END-VENDOR Example
BEGIN-VENDOR Example format=Extended-Vendor-Specific-1
ATTRIBUTE T-Evs 1 octets
END-VENDOR Example
BEGIN-VENDOR Example format=Extended-Vendor-Specific-5
ATTRIBUTE T-Long-Evs 1 octets
END-VENDOR Example
";

pub(crate) static DICTIONARY: LazyLock<Dictionary> = LazyLock::new(|| {
    let mut text = DEFINITIONS.to_owned();
    for types in [1, 2, 4] {
        for lengths in [0, 1, 2] {
            let vendor = 900 + 10 * types + lengths;
            let largest = u32::MAX >> (32 - 8 * types);
            text += &format!("VENDOR V{vendor} {vendor} format={types},{lengths}\n");
            text += &format!("ATTRIBUTE T-Vendor-{vendor} {largest} octets V{vendor}\n");
        }
    }
    dictionary(&text)
});

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(2865),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub(crate) fn dictionary(text: &str) -> Dictionary {
    let mut builder = DictionaryBuilder::with_built_in();
    let mut parser = FileParser::default();
    for line in text.lines() {
        parser.read_line(line, 0, &mut builder).expect(line);
    }
    builder.finish()
}

pub(crate) fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    data_encoding::HEXLOWER
        .decode(digits.as_bytes())
        .expect("hex")
}

pub(crate) fn encoding<'a>(dictionary: &'a Dictionary, vector: &'a Authenticator) -> Encoding<'a> {
    Encoding {
        dictionary,
        secret: &SECRET,
        vector,
    }
}

/// The attributes of a packet that holds `pairs`.
pub(crate) fn encode(dictionary: &Dictionary, pairs: &[Pair]) -> Vec<u8> {
    let mut packet = Vec::new();
    let with = encoding(dictionary, &[7; 16]);
    let mut writer = PacketWriter::new(PacketCode::ACCESS_REQUEST, 0, false, with, &mut packet);
    writer.add(pairs).expect("the values fit");
    packet.split_off(20)
}

pub(crate) fn decode(dictionary: &Dictionary, attributes: &[u8]) -> PairList {
    let length = (20 + attributes.len()) as u16;
    let bytes = [&[1, 0][..], &length.to_be_bytes(), &[7; 16], attributes].concat();
    let packet = Packet::parse(&bytes).expect("the lengths add up");
    let mut pairs = PairList::new();
    codec::decode(&packet, encoding(dictionary, &[7; 16]), &mut pairs);
    pairs
}

pub(crate) fn framed(kind: u8, value: &[u8]) -> Vec<u8> {
    [&[kind, value.len() as u8 + 2], value].concat()
}

/// A valid value of one of the `T-` attributes, often the longest that fits.
pub(crate) fn any_pair() -> impl Strategy<Value = Pair> {
    let mut attributes: Vec<_> = DICTIONARY
        .attributes()
        .filter(|attribute| {
            attribute.name.starts_with("T-") && attribute.data_type != DataType::Tlv
        })
        .cloned()
        .collect();
    attributes.sort_by_key(|attribute| attribute.name.clone());
    let length = prop_oneof![1..40_usize, 1..800_usize];
    let octets = length.prop_flat_map(|length| vec(any::<u8>(), length));
    (prop::sample::select(attributes), octets, 0..32_u8)
        .prop_map(|(attribute, octets, tag)| fit(&attribute, octets, tag))
}

fn fit(attribute: &Attribute, mut value: Vec<u8>, tag: u8) -> Pair {
    value.truncate(attribute.max_length - usize::from(attribute.tagged));
    if let Some(width) = attribute.data_type.width().or(attribute.fixed_length) {
        value.resize(width, 0);
    }
    match attribute.data_type {
        DataType::AnyAddress => value.resize(if tag < 16 { 4 } else { 16 }, 0),
        DataType::Ipv4Prefix => value = prefix(value, 4),
        DataType::Ipv6Prefix => value = prefix(value, 16),
        DataType::Integer if attribute.tagged => value[0] = 0,
        // These methods cannot tell a final NUL from their padding.
        DataType::String
            if matches!(
                attribute.hiding,
                Some(Hiding::UserPassword | Hiding::Ascend)
            ) =>
        {
            *value.last_mut().expect("not empty") |= 1;
        }
        _ => {}
    }
    Pair::new(attribute.id, value).with_tag(if attribute.tagged { tag } else { 0 })
}

fn prefix(mut value: Vec<u8>, width: usize) -> Vec<u8> {
    value.resize(2 + width, 0);
    let bits = usize::from(value[1]) % (8 * width + 1);
    value[..2].copy_from_slice(&[0, bits as u8]);
    for bit in bits..8 * width {
        value[2 + bit / 8] &= !(0x80 >> (bit % 8));
    }
    value
}
