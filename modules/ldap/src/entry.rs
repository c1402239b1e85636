use ldap3::asn1::StructureTag;

/// One result of a search.
pub(crate) struct Entry {
    pub(crate) dn: String,
    attributes: Vec<(String, Vec<Vec<u8>>)>,
}

impl Entry {
    /// RFC 4511 section 4.5.2. The library's own reader panics on a malformed entry.
    pub(crate) fn parse(tag: StructureTag) -> Option<Self> {
        let (dn, list) = named_list(tag)?;
        let mut attributes = Vec::new();
        for attribute in list {
            let (name, values) = named_list(attribute)?;
            let values = values.into_iter().map(StructureTag::expect_primitive);
            attributes.push((name, values.collect::<Option<_>>()?));
        }
        Some(Self { dn, attributes })
    }

    pub(crate) fn values(&self, wanted: &str) -> &[Vec<u8>] {
        let found = self
            .attributes
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted));
        found.map_or(&[], |(_, values)| values)
    }

    pub(crate) fn value(&self, wanted: &str) -> Option<&[u8]> {
        self.values(wanted).first().map(Vec::as_slice)
    }

    /// Active Directory cuts a long list of values short, and says so as `memberOf;range=0-1499`.
    pub(crate) fn is_cut_short(&self) -> bool {
        self.attributes
            .iter()
            .any(|(name, _)| name.to_ascii_lowercase().contains(";range="))
    }
}

/// An entry and each of its attributes have this shape.
fn named_list(tag: StructureTag) -> Option<(String, Vec<StructureTag>)> {
    let mut fields = tag.expect_constructed()?.into_iter();
    let name = String::from_utf8(fields.next()?.expect_primitive()?).ok()?;
    Some((name, fields.next()?.expect_constructed()?))
}
