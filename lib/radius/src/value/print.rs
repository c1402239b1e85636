use std::net::{Ipv4Addr, Ipv6Addr};

use jiff::Timestamp;

use super::{local_zone, split_prefix, unsigned};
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
                    Ok(address) => out.append_display(Ipv6Addr::from(address)),
                    Err(_) => print_ipv4(value, out),
                }
            }
            DataType::Ipv4Prefix => {
                let ([a, b, c, d, ..], bits) = split_prefix(value);
                out.append_display(format_args!("{}/{bits}", Ipv4Addr::new(a, b, c, d)));
            }
            DataType::Ipv6Prefix => {
                let (address, bits) = split_prefix(value);
                out.append_display(format_args!("{}/{bits}", Ipv6Addr::from(address)));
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
            _ => {
                out.append_bytes(b"0x");
                append_hex(value, out);
            }
        }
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
