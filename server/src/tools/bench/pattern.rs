use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use radgate_radius::{Attribute, Dictionary, MacAddress, Octets, Pair};

/// What a pattern's placeholders stand for in one request.
#[derive(Clone, Copy)]
pub(super) struct Numbers {
    pub(super) user: u64,
    pub(super) serial: u64,
}

/// Text with placeholders.
pub(crate) struct Pattern(Vec<Part>);

enum Part {
    Text(String),
    User,
    Mac,
    Serial,
}

/// An attribute whose value is a pattern.
pub(crate) struct Template {
    pub(super) attribute: Arc<Attribute>,
    tag: u8,
    value: Pattern,
    /// The pair, if it is the same in every request.
    constant: Option<Pair>,
}

impl Pattern {
    pub(crate) fn parse(mut text: &str) -> Result<Self> {
        let mut parts = Vec::new();
        while let Some((before, rest)) = text.split_once('{') {
            parts.push(Part::Text(before.to_owned()));
            let (part, after) = match (rest.strip_prefix('{'), rest.split_once('}')) {
                (Some(after), _) => (Part::Text("{".to_owned()), after),
                (_, Some(("n", after))) => (Part::User, after),
                (_, Some(("mac", after))) => (Part::Mac, after),
                (_, Some(("i", after))) => (Part::Serial, after),
                // The text is not quoted, because it may be a password.
                _ => bail!("a brace must start {{n}}, {{mac}} or {{i}}, or be doubled"),
            };
            parts.push(part);
            text = after;
        }
        parts.push(Part::Text(text.to_owned()));
        Ok(Self(parts))
    }

    pub(super) fn expand(&self, numbers: Numbers) -> Octets {
        let mut out = Octets::new();
        let mut digits = itoa::Buffer::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => out.extend_from_slice(text.as_bytes()),
                Part::User => out.extend_from_slice(digits.format(numbers.user).as_bytes()),
                Part::Serial => out.extend_from_slice(digits.format(numbers.serial).as_bytes()),
                Part::Mac => out.extend_from_slice(&address_of(numbers.user).station_id()),
            }
        }
        out
    }

    fn is_constant(&self) -> bool {
        self.0.iter().all(|part| matches!(part, Part::Text(_)))
    }
}

/// A locally administered address that ends in the user's number.
fn address_of(user: u64) -> MacAddress {
    let [_, _, _, a, b, c, d, e] = user.to_be_bytes();
    MacAddress([0x02, a, b, c, d, e])
}

impl Template {
    /// Reads `Name[:tag]=value`.
    pub(crate) fn parse(text: &str, dictionary: &Dictionary) -> Result<Self> {
        let (name, value) = text.split_once('=').context("write NAME=VALUE")?;
        let (name, tag) = match name.trim().split_once(':') {
            Some((name, tag)) => (name, Some(tag)),
            None => (name.trim(), None),
        };
        let Some(attribute) = dictionary.by_name(name) else {
            match dictionary.suggest(name) {
                Some(other) => bail!("unknown attribute `{name}`; did you mean `{other}`?"),
                None => bail!("unknown attribute `{name}`"),
            }
        };
        ensure!(attribute.tagged || tag.is_none(), "{name} takes no tag");
        let tag = match tag.map(str::parse) {
            None => 0,
            Some(Ok(tag @ 1..=31)) => tag,
            Some(_) => bail!("the tag of {name} must be from 1 to 31"),
        };
        let mut template = Self {
            attribute,
            tag,
            value: Pattern::parse(value.trim_start())?,
            constant: None,
        };
        if template.value.is_constant() {
            template.constant = Some(template.pair(Numbers { user: 0, serial: 0 })?);
        }
        Ok(template)
    }

    pub(super) fn pair(&self, numbers: Numbers) -> Result<Pair> {
        if let Some(pair) = &self.constant {
            return Ok(pair.clone());
        }
        let value = self
            .attribute
            .parse(&self.value.expand(numbers), self.tag)
            .with_context(|| format!("the value does not suit {}", self.attribute.name))?;
        Ok(Pair::from_octets(self.attribute.id, value).with_tag(self.tag))
    }

    pub(super) fn is_constant(&self) -> bool {
        self.constant.is_some()
    }
}
