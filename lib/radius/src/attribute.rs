use std::sync::Arc;

use foldhash::HashMap;

use crate::AttributeId;

/// What a dictionary says about one attribute.
#[derive(Clone, Debug)]
pub struct Attribute {
    pub name: Box<str>,
    pub id: AttributeId,
    pub data_type: DataType,
    /// The exact length, from `octets[N]`.
    pub fixed_length: Option<usize>,
    /// The longest value that the wire format has room for.
    pub max_length: usize,
    /// RFC 2868 section 3.
    pub tagged: bool,
    pub hiding: Option<Hiding>,
    /// A long value is split over consecutive attributes, as EAP-Message is.
    pub concatenated: bool,
    /// The value must stay out of logs and traces.
    pub secret: bool,
    pub(crate) is_av_pair: bool,
    /// The type `bool`: a byte that is 0 or 1.
    pub(crate) is_boolean: bool,
    pub(crate) value_names: Arc<ValueNames>,
}

/// The data types of RFC 8044, and the older ones that vendors' dictionaries use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataType {
    String,
    Octets,
    Byte,
    Short,
    Integer,
    Integer64,
    Signed,
    Date,
    Ipv4Address,
    Ipv6Address,
    /// An IPv4 or an IPv6 address, told apart by length.
    AnyAddress,
    Ipv4Prefix,
    Ipv6Prefix,
    InterfaceId,
    Ethernet,
    /// An Ascend binary filter. It is read from text or hex, and printed as hex.
    AscendFilter,
    Tlv,
    VendorSpecific,
    Extended,
    LongExtended,
    ExtendedVendorSpecific,
}

/// The `encrypt=` methods.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hiding {
    /// `encrypt=1`: RFC 2865 section 5.2.
    UserPassword,
    /// `encrypt=2`: RFC 2868 section 3.5.
    Salted,
    /// `encrypt=3`: one block, as in Ascend-Send-Secret.
    Ascend,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ValueNames {
    by_lowercase_name: HashMap<Box<str>, u64>,
    by_number: HashMap<u64, Box<str>>,
}

impl Attribute {
    pub(crate) fn new(name: &str, id: AttributeId, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            id,
            data_type,
            fixed_length: None,
            max_length: 253,
            tagged: false,
            hiding: None,
            concatenated: false,
            secret: false,
            is_av_pair: false,
            is_boolean: false,
            value_names: Arc::default(),
        }
    }

    /// The number that a `VALUE` line gives `name`, in any letter case.
    pub fn value_of(&self, name: &str) -> Option<u64> {
        let names = &self.value_names.by_lowercase_name;
        names.get(name.to_ascii_lowercase().as_str()).copied()
    }

    pub fn name_of(&self, number: u64) -> Option<&str> {
        self.value_names.by_number.get(&number).map(Box::as_ref)
    }

    pub fn value_names(&self) -> impl Iterator<Item = &str> {
        self.value_names.by_number.values().map(Box::as_ref)
    }

    /// Whether `value` has a length and shape that the type allows.
    pub fn accepts(&self, value: &[u8]) -> bool {
        if let Some(length) = self.data_type.width().or(self.fixed_length) {
            let bad_prefix = self.data_type == DataType::Ipv4Prefix && value.get(1) > Some(&32);
            return value.len() == length && !bad_prefix;
        }
        match (self.data_type, value) {
            (DataType::AnyAddress, _) => value.len() == 4 || value.len() == 16,
            // RFC 3162 section 2.3 lets the prefix stop early. Some devices leave out every zero
            // at its end, even those within its length.
            (DataType::Ipv6Prefix, [_, bits, prefix @ ..]) => prefix.len() <= 16 && *bits <= 128,
            (DataType::Ipv6Prefix, _) => false,
            _ => true,
        }
    }
}

impl DataType {
    pub(crate) const NAMES: [(&str, Self); 28] = [
        ("string", Self::String),
        ("octets", Self::Octets),
        ("byte", Self::Byte),
        ("short", Self::Short),
        ("integer", Self::Integer),
        ("integer64", Self::Integer64),
        ("signed", Self::Signed),
        ("date", Self::Date),
        ("ipaddr", Self::Ipv4Address),
        ("ipv6addr", Self::Ipv6Address),
        ("combo-ip", Self::AnyAddress),
        ("ipv4prefix", Self::Ipv4Prefix),
        ("ipv6prefix", Self::Ipv6Prefix),
        ("ifid", Self::InterfaceId),
        ("ether", Self::Ethernet),
        ("abinary", Self::AscendFilter),
        ("tlv", Self::Tlv),
        ("vsa", Self::VendorSpecific),
        ("extended", Self::Extended),
        ("long-extended", Self::LongExtended),
        ("evs", Self::ExtendedVendorSpecific),
        ("uint8", Self::Byte),
        ("uint16", Self::Short),
        ("uint32", Self::Integer),
        ("uint64", Self::Integer64),
        ("int32", Self::Signed),
        ("cidr", Self::Ipv4Prefix),
        ("bool", Self::Byte),
    ];

    pub fn name(self) -> &'static str {
        let entry = Self::NAMES.iter().find(|(_, data_type)| *data_type == self);
        entry.map_or("octets", |(name, _)| name)
    }

    /// The length of every value of the type, if they all have the same.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Byte => Some(1),
            Self::Short => Some(2),
            Self::Integer | Self::Signed | Self::Date | Self::Ipv4Address => Some(4),
            Self::Ipv4Prefix | Self::Ethernet => Some(6),
            Self::Integer64 | Self::InterfaceId => Some(8),
            Self::Ipv6Address => Some(16),
            _ => None,
        }
    }

    pub fn is_unsigned(self) -> bool {
        matches!(
            self,
            Self::Byte | Self::Short | Self::Integer | Self::Integer64
        )
    }
}

impl ValueNames {
    pub(crate) fn contains(&self, name: &str) -> bool {
        self.by_lowercase_name
            .contains_key(name.to_ascii_lowercase().as_str())
    }

    /// A later name for the same number is the one that gets printed.
    pub(crate) fn insert(&mut self, name: &str, number: u64) {
        self.by_lowercase_name
            .insert(name.to_ascii_lowercase().into(), number);
        self.by_number.insert(number, name.into());
    }
}
