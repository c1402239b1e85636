use std::collections::BTreeMap;

use super::Config;

/// Where [`Config::with_detail`] stores accounting.
pub(crate) const DETAIL: &str = "state/radacct/detail";

/// Each name with its value as written. The first line is under the name `header`.
pub(crate) type Record = BTreeMap<String, String>;

impl Config {
    pub(crate) fn with_detail(self) -> Self {
        self.toml(format!(
            "sections.accounting = ['detail']\nmodules.detail.filename = '{DETAIL}'"
        ))
    }

    /// Reads a detail file, which must hold whole records and nothing else.
    #[track_caller]
    pub(crate) fn records(&self, name: &str) -> Vec<Record> {
        let text = self.read(name);
        assert!(text.is_empty() || text.ends_with("\n\n"), "{name} is torn");
        text.split_terminator("\n\n").map(parse_record).collect()
    }

    /// The Acct-Session-Id of each record.
    #[track_caller]
    pub(crate) fn sessions(&self, name: &str) -> Vec<String> {
        let session = |record: &Record| record["Acct-Session-Id"].trim_matches('"').to_owned();
        self.records(name).iter().map(session).collect()
    }
}

fn parse_record(text: &str) -> Record {
    let (header, attributes) = text.split_once('\n').expect("a record has attributes");
    let mut record = Record::from([("header".into(), header.into())]);
    for line in attributes.lines() {
        let pair = line
            .strip_prefix('\t')
            .and_then(|pair| pair.split_once(" = "));
        let (name, value) = pair.unwrap_or_else(|| panic!("not an attribute: {line:?}"));
        record.insert(name.into(), value.into());
    }
    assert!(record.contains_key("Timestamp"), "half a record: {text}");
    record
}
