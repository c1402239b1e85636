use std::ops::Range;

use super::builder::DictionaryBuilder;
use crate::attribute::{VENDOR_SPECIFIC, VendorFormat};
use crate::value::parse_unsigned;
use crate::{Attribute, AttributeId, DataType, Hiding, closest_name};

const KEYWORDS: [&str; 10] = [
    "ATTRIBUTE",
    "VALUE",
    "VALUE-ALIAS",
    "VENDOR",
    "BEGIN-VENDOR",
    "END-VENDOR",
    "BEGIN-TLV",
    "END-TLV",
    "$INCLUDE",
    "$INCLUDE-",
];

/// Reads the lines of one dictionary file. The caller opens the files that it includes.
#[derive(Default)]
pub struct FileParser {
    vendor_block: Option<VendorBlock>,
    tlv_blocks: Vec<AttributeId>,
}

/// A `$INCLUDE` line.
pub struct Include {
    /// Where the path stands in the line.
    pub path: Range<usize>,
    /// `$INCLUDE-`: a missing file is no error.
    pub optional: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct DictionaryError {
    pub message: String,
    /// The offending part of the line.
    pub columns: Range<usize>,
    pub suggestion: Option<&'static str>,
}

#[derive(Clone, Copy)]
struct VendorBlock {
    vendor: u32,
    carrier: u8,
}

#[derive(Clone, Copy)]
struct Word<'a> {
    text: &'a str,
    start: usize,
}

type Result<T> = std::result::Result<T, DictionaryError>;

impl FileParser {
    /// `origin` identifies the line in [`DictionaryBuilder::take_unused_values`].
    pub fn read_line(
        &mut self,
        line: &str,
        origin: usize,
        builder: &mut DictionaryBuilder,
    ) -> Result<Option<Include>> {
        let words = split_words(line);
        let Some((keyword, arguments)) = words.split_first() else {
            return Ok(None);
        };
        match (keyword.text.to_ascii_uppercase().as_str(), arguments) {
            ("ATTRIBUTE", [name, number, data_type, flags @ ..]) if flags.len() <= 1 => {
                self.attribute(*name, *number, *data_type, flags.first(), builder)?;
            }
            // The oldest files set the server's options in this way.
            ("VALUE", [attribute, _, _])
                if attribute.text.eq_ignore_ascii_case("Server-Config") => {}
            ("VALUE-ALIAS", [alias, original]) => value_alias(*alias, *original, builder)?,
            ("VALUE", [attribute, name, number]) => {
                value(*attribute, *name, *number, origin, builder)?;
            }
            ("VENDOR", [name, number, format @ ..]) if format.len() <= 1 => {
                let vendor = number.as_number().filter(|n| (1..1 << 24).contains(n));
                let vendor = vendor.ok_or_else(|| number.is_not("a vendor number"))?;
                let format = format.first().map(vendor_format).transpose()?;
                builder.add_vendor(name.text, vendor, format.unwrap_or(VendorFormat::USUAL));
            }
            ("BEGIN-VENDOR", [name, format @ ..]) if format.len() <= 1 => {
                let vendor = vendor_number(*name, builder)?;
                let carrier = match format.first() {
                    Some(format) => extended_carrier(*format, builder)?,
                    None => VENDOR_SPECIFIC,
                };
                self.vendor_block = Some(VendorBlock { vendor, carrier });
            }
            ("END-VENDOR", [name]) => {
                let vendor = vendor_number(*name, builder)?;
                if self.vendor_block.take().map(|block| block.vendor) != Some(vendor) {
                    return Err(name.is_not("the vendor of an open BEGIN-VENDOR"));
                }
            }
            ("BEGIN-TLV", [name]) => {
                let parent = builder.attribute(name.text);
                let parent = parent.filter(|parent| parent.data_type == DataType::Tlv);
                let parent = parent.ok_or_else(|| name.is_not("an attribute of type tlv"))?;
                self.tlv_blocks.push(parent.id);
            }
            ("END-TLV", [name]) => {
                let named = builder.attribute(name.text).map(|parent| parent.id);
                if named.is_none() || self.tlv_blocks.pop() != named {
                    return Err(name.is_not("the attribute of an open BEGIN-TLV"));
                }
            }
            (directive @ ("$INCLUDE" | "$INCLUDE-" | "$-INCLUDE"), [first, rest @ ..]) => {
                let last = rest.last().unwrap_or(first);
                let mut path = first.start..last.columns().end;
                if path.len() > 1 && first.text.starts_with('"') && last.text.ends_with('"') {
                    path = path.start + 1..path.end - 1;
                }
                let optional = directive.contains('-');
                return Ok(Some(Include { path, optional }));
            }
            (other, _) => return Err(usage_error(*keyword, other)),
        }
        Ok(None)
    }

    fn attribute(
        &self,
        name: Word,
        number: Word,
        data_type: Word,
        flags: Option<&Word>,
        builder: &mut DictionaryBuilder,
    ) -> Result<()> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
        if !name.text.chars().all(allowed) {
            return Err(name.is_not("an attribute name: use letters, digits and - _ . /"));
        }
        // The oldest files name the vendor where newer ones have flags.
        let named_vendor = flags.and_then(|word| builder.vendor(word.text));
        let block = match named_vendor {
            Some(vendor) => Some(VendorBlock {
                vendor,
                carrier: VENDOR_SPECIFIC,
            }),
            None => self.vendor_block,
        };
        let id = self.place(number, block, builder)?;
        let (parsed_type, fixed_length) = parse_type(data_type, id)?;
        let mut attribute = Attribute::new(name.text, id, parsed_type);
        attribute.fixed_length = fixed_length;
        attribute.is_boolean = data_type.text.eq_ignore_ascii_case("bool");
        attribute.classify_by_name();
        if let Some(flags) = flags.filter(|_| named_vendor.is_none()) {
            apply_flags(*flags, &mut attribute)?;
        }
        builder
            .add_attribute(attribute)
            .map_err(|conflict| name.error(conflict.to_string()))
    }

    fn place(
        &self,
        number: Word,
        block: Option<VendorBlock>,
        builder: &DictionaryBuilder,
    ) -> Result<AttributeId> {
        let invalid = || number.is_not("an attribute number that fits here");
        let numbers = dotted_numbers(number.text).ok_or_else(invalid)?;
        let id = match (self.tlv_blocks.last(), block, numbers.as_slice()) {
            (Some(parent), _, _) => parent.descend(&numbers),
            (None, Some(VendorBlock { vendor, carrier }), [first, children @ ..]) => {
                let format = builder.vendor_format(vendor);
                let format = format.filter(|_| carrier == VENDOR_SPECIFIC);
                let fits = *first <= format.unwrap_or(VendorFormat::USUAL).max_number();
                let id = AttributeId::new(carrier, vendor, *first).descend(children);
                id.filter(|_| fits)
            }
            _ => AttributeId::from_dotted(&numbers),
        };
        let id = id.ok_or_else(invalid)?;
        if let Some(parent_depth) = id.depth().checked_sub(1) {
            let parent = builder.attribute_at(id.ancestor(parent_depth));
            if parent.is_none_or(|parent| parent.data_type != DataType::Tlv) {
                return Err(number.is_not("inside an attribute of type tlv; define that first"));
            }
        }
        Ok(id)
    }
}

fn value(
    attribute: Word,
    name: Word,
    number: Word,
    origin: usize,
    builder: &mut DictionaryBuilder,
) -> Result<()> {
    let parsed = parse_unsigned(number.text).ok_or_else(|| number.is_not("a number"))?;
    let width = builder
        .attribute(attribute.text)
        .and_then(|found| found.data_type.width());
    if width.is_some_and(|width| width < 8 && parsed >> (8 * width) != 0) {
        return Err(number.is_not(&format!("in the range of `{}`", attribute.text)));
    }
    builder.add_value(attribute.text, name.text, parsed, origin);
    Ok(())
}

fn value_alias(alias: Word, original: Word, builder: &mut DictionaryBuilder) -> Result<()> {
    let find = |name: Word| {
        let found = builder.attribute(name.text);
        found.ok_or_else(|| name.is_not("an attribute: an ATTRIBUTE line must come first"))
    };
    let (taking, giving) = (find(alias)?, find(original)?);
    if taking.data_type != giving.data_type {
        return Err(original.is_not(&format!("of the same type as `{}`", alias.text)));
    }
    let (taking, giving) = (taking.id, giving.id);
    builder.share_values(taking, giving);
    Ok(())
}

fn parse_type(word: Word, id: AttributeId) -> Result<(DataType, Option<usize>)> {
    let lowercase = word.text.to_ascii_lowercase();
    if let Some(length) = lowercase.strip_prefix("octets[") {
        let length = length.strip_suffix(']').and_then(|n| n.parse().ok());
        let length = length.filter(|length| (1..=253).contains(length));
        let length = length.ok_or_else(|| word.is_not("a length from 1 to 253"))?;
        return Ok((DataType::Octets, Some(length)));
    }
    let Some((_, data_type)) = DataType::NAMES.iter().find(|(name, _)| *name == lowercase) else {
        let mut error = word.is_not("a data type");
        error.suggestion = closest_name(word.text, DataType::NAMES.map(|(name, _)| name));
        return Err(error);
    };
    let placed_well = match data_type {
        DataType::VendorSpecific => id.plain_number() == Some(VENDOR_SPECIFIC),
        DataType::Extended => matches!(id.plain_number(), Some(241..=244)),
        DataType::LongExtended => matches!(id.plain_number(), Some(245..=246)),
        DataType::ExtendedVendorSpecific => id.carrier() > VENDOR_SPECIFIC && id.number() == 26,
        _ => true,
    };
    if !placed_well {
        return Err(word.is_not("a type that this attribute number can have (RFC 6929)"));
    }
    Ok((*data_type, None))
}

fn apply_flags(word: Word, attribute: &mut Attribute) -> Result<()> {
    const FLAGS: [&str; 8] = [
        "has_tag",
        "encrypt=1",
        "encrypt=2",
        "encrypt=3",
        "concat",
        "secret",
        "array",
        "virtual",
    ];
    for flag in word.text.to_ascii_lowercase().split(',') {
        match flag {
            "has_tag" | "has_tag=1" => attribute.tagged = true,
            "encrypt=1" => attribute.hiding = Some(Hiding::UserPassword),
            "encrypt=2" => attribute.hiding = Some(Hiding::Salted),
            "encrypt=3" => attribute.hiding = Some(Hiding::Ascend),
            "concat" => attribute.concatenated = true,
            "secret" => attribute.secret = true,
            // Neither changes how a RADIUS attribute is encoded.
            "array" | "virtual" | "encrypt=0" => {}
            _ => {
                let mut error = word.error(format!("`{flag}` is neither a flag nor a vendor"));
                error.suggestion = closest_name(flag, FLAGS);
                return Err(error);
            }
        }
    }
    attribute.secret |= attribute.hiding.is_some();
    if attribute.tagged && !matches!(attribute.data_type, DataType::String | DataType::Integer) {
        return Err(word.error("only a string or an integer can have a tag".into()));
    }
    let plain_bytes = attribute.id.plain_number().is_some()
        && matches!(attribute.data_type, DataType::Octets | DataType::String);
    if attribute.concatenated && (!plain_bytes || attribute.tagged || attribute.hiding.is_some()) {
        return Err(word.error("`concat` is for plain standard attributes of type octets".into()));
    }
    Ok(())
}

fn vendor_format(word: &Word) -> Result<VendorFormat> {
    let lowercase = word.text.to_ascii_lowercase();
    let parts: Vec<_> = lowercase
        .strip_prefix("format=")
        .unwrap_or("")
        .split(',')
        .collect();
    let (type_octets, length_octets, continuation) = match parts[..] {
        ["1", "1", "c"] => ("1", "1", true),
        [types @ ("1" | "2" | "4"), lengths @ ("0" | "1" | "2")] => (types, lengths, false),
        _ => return Err(word.is_not("a format: write format=1|2|4,0|1|2 or format=1,1,c")),
    };
    Ok(VendorFormat {
        type_octets: type_octets.parse().unwrap_or(1),
        length_octets: length_octets.parse().unwrap_or(1),
        continuation,
    })
}

fn vendor_number(name: Word, builder: &DictionaryBuilder) -> Result<u32> {
    let vendor = builder.vendor(name.text);
    vendor.ok_or_else(|| name.is_not("a vendor: a VENDOR line must come first"))
}

fn extended_carrier(format: Word, builder: &DictionaryBuilder) -> Result<u8> {
    let lowercase = format.text.to_ascii_lowercase();
    lowercase
        .strip_prefix("format=")
        .and_then(|name| builder.attribute(name))
        .filter(|parent| parent.data_type == DataType::ExtendedVendorSpecific)
        .map(|parent| parent.id.carrier())
        .ok_or_else(|| format.is_not("format=Extended-Vendor-Specific-N, with N from 1 to 6"))
}

fn usage_error(keyword: Word, uppercase: &str) -> DictionaryError {
    let usage = match uppercase {
        "ATTRIBUTE" => "NAME NUMBER TYPE [FLAGS]",
        "VALUE" => "ATTRIBUTE NAME NUMBER",
        "VALUE-ALIAS" => "ATTRIBUTE ATTRIBUTE",
        "VENDOR" => "NAME NUMBER [format=T,L]",
        "BEGIN-VENDOR" | "END-VENDOR" => "VENDOR",
        "BEGIN-TLV" | "END-TLV" => "ATTRIBUTE",
        "$INCLUDE" | "$INCLUDE-" | "$-INCLUDE" => "PATH",
        _ => {
            let mut error = keyword.is_not("a dictionary keyword");
            error.suggestion = closest_name(keyword.text, KEYWORDS);
            return error;
        }
    };
    keyword.error(format!("this line must read `{uppercase} {usage}`"))
}

pub(super) fn dotted_numbers(text: &str) -> Option<Vec<u32>> {
    text.split('.')
        .map(|part| parse_unsigned(part)?.try_into().ok())
        .collect()
}

fn split_words(line: &str) -> Vec<Word<'_>> {
    let content = line.split('#').next().unwrap_or(line);
    content
        .split_whitespace()
        .map(|text| Word {
            text,
            start: text.as_ptr().addr() - line.as_ptr().addr(),
        })
        .collect()
}

impl Word<'_> {
    fn as_number(self) -> Option<u32> {
        parse_unsigned(self.text)?.try_into().ok()
    }

    fn columns(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    fn is_not(self, what: &str) -> DictionaryError {
        self.error(format!("`{}` is not {what}", self.text))
    }

    fn error(self, message: String) -> DictionaryError {
        DictionaryError {
            message,
            columns: self.columns(),
            suggestion: None,
        }
    }
}
