use std::net::{Ipv4Addr, Ipv6Addr};

use jiff::Timestamp;

use super::{ascend, local_zone, split_prefix, unsigned};
use crate::text::{Append, append_hex};
use crate::{Attribute, DataType, MacAddress};

impl Attribute {
    /// Appends the value's text, with no quoting: what an expansion gives and a regex sees.
    pub fn print(&self, value: &[u8], out: &mut impl Append) {
        let data_type = if self.accepts(value) {
            self.data_type
        } else {
            DataType::Octets
        };
        match data_type {
            DataType::String => out.append_bytes(value),
            DataType::Byte | DataType::Short | DataType::Integer | DataType::Integer64 => {
                match self.name_of(unsigned(value)) {
                    Some(name) => out.append_bytes(name.as_bytes()),
                    None => out.append_number(unsigned(value)),
                }
            }
            DataType::Signed => match self.name_of(unsigned(value)) {
                Some(name) if value[0] < 0x80 => out.append_bytes(name.as_bytes()),
                _ => out.append_display(unsigned(value) as i32),
            },
            DataType::Date => {
                let instant = Timestamp::from_second(unsigned(value) as i64).unwrap_or_default();
                let local = instant.to_zoned_datetime(local_zone().clone());
                out.append_display(local.strftime("%b %e %Y %H:%M:%S %Z"));
            }
            DataType::Ipv4Address | DataType::Ipv6Address | DataType::AnyAddress => {
                match <[u8; 16]>::try_from(value) {
                    Ok(address) => print_ipv6(address, out),
                    Err(_) => print_ipv4(value, out),
                }
            }
            DataType::Ipv4Prefix => {
                let ([a, b, c, d, ..], bits) = split_prefix(value);
                out.append_display(format_args!("{}/{bits}", Ipv4Addr::new(a, b, c, d)));
            }
            DataType::Ipv6Prefix => {
                let (address, bits) = split_prefix(value);
                print_ipv6(address, out);
                out.append_display(format_args!("/{bits}"));
            }
            DataType::InterfaceId => {
                for (index, group) in value.chunks(2).enumerate() {
                    let separator = if index == 0 { "" } else { ":" };
                    out.append_display(format_args!("{separator}{:x}", unsigned(group)));
                }
            }
            DataType::Ethernet if let Ok(octets) = value.try_into() => {
                out.append_display(MacAddress(octets));
            }
            DataType::AscendFilter if let Some(text) = ascend::print(value) => {
                out.append_bytes(text.as_bytes());
            }
            _ => {
                out.append_bytes(b"0x");
                append_hex(value, out);
            }
        }
    }

    pub(crate) fn prints_with_spaces(&self, value: &[u8]) -> bool {
        match self.data_type {
            DataType::Date => true,
            DataType::AscendFilter => ascend::print(value).is_some(),
            _ => false,
        }
    }
}

/// As `inet_ntop` does, and so FreeRADIUS, this also shows an IPv4-compatible address with dots.
fn print_ipv6(address: [u8; 16], out: &mut impl Append) {
    if (1 << 16..1 << 32).contains(&u128::from_be_bytes(address)) {
        out.append_bytes(b"::");
        print_ipv4(&address[12..], out);
    } else {
        out.append_display(Ipv6Addr::from(address));
    }
}

fn print_ipv4(address: &[u8], out: &mut impl Append) {
    for (index, octet) in address.iter().enumerate() {
        if index > 0 {
            out.append_bytes(b".");
        }
        out.append_number((*octet).into());
    }
}
