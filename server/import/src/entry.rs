use radgate_source::Place;
use toml::{Table, Value};

use crate::tree::Block;

/// A table of radiusd.toml, and what it was made from.
pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) place: Place,
    pub(crate) table: Table,
}

impl Entry {
    pub(crate) fn new(name: impl Into<String>, place: &Place) -> Self {
        Self {
            name: name.into(),
            place: place.clone(),
            table: Table::new(),
        }
    }

    pub(crate) fn put(&mut self, key: &str, value: impl Into<Value>) {
        self.table.insert(key.into(), value.into());
    }

    pub(crate) fn put_seconds(&mut self, key: &str, seconds: Option<i64>, our_default: i64) {
        if let Some(seconds) = seconds.filter(|seconds| *seconds != our_default) {
            self.put(key, format!("{seconds}s"));
        }
    }

    /// A setting of `yes`, `no` or `auto`, which has the same name in both servers.
    pub(crate) fn copy_switch(&mut self, block: &Block, key: &str) {
        match block.any(&[key]) {
            Some(setting) if setting.text() == "auto" => self.put(key, "auto"),
            Some(_) => self.put(key, block.enabled(&[key]).is_some()),
            None => {}
        }
    }
}
