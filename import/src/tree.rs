//! FreeRADIUS's configuration as it is written, with its includes read and `${...}` and
//! `$ENV{...}` replaced.

use std::cell::Cell;

use radgate_pipeline::text::Place;

pub enum Item {
    Setting(Setting),
    Block(Block),
}

/// `name = value`, a line of an `update` block, or a bare word such as a module's name.
pub struct Setting {
    /// As written, so with any `&`, `-`, list, tag or index.
    pub name: String,
    /// Empty for a bare word.
    pub operator: String,
    pub value: Option<Value>,
    /// The environment variable that is its whole value.
    pub variable: Option<String>,
    pub place: Place,
    /// Whether something has dealt with it. The others are reported.
    pub is_read: Cell<bool>,
}

#[derive(Clone)]
pub struct Value {
    /// Without its quotes. The escapes are still as written.
    pub raw: String,
    pub quote: Quote,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quote {
    None,
    Single,
    Double,
    Back,
}

/// `name argument { ... }`.
pub struct Block {
    pub name: String,
    /// For `if` and `elsif`, the whole condition as written, in `Quote::None`.
    pub argument: Option<Value>,
    pub items: Vec<Item>,
    pub place: Place,
    pub is_read: Cell<bool>,
}

impl Value {
    /// With its escapes read.
    pub fn text(&self) -> String {
        match self.quote {
            Quote::None => self.raw.clone(),
            Quote::Single => self.raw.replace(r"\'", "'").replace(r"\\", r"\"),
            Quote::Double | Quote::Back => {
                let octets = radgate_radius::text::unescape(self.raw.as_bytes());
                String::from_utf8_lossy(&octets).into_owned()
            }
        }
    }
}

impl Setting {
    pub fn text(&self) -> String {
        self.value.as_ref().map(Value::text).unwrap_or_default()
    }
}

/// Each look-up marks what it finds as read.
impl Block {
    /// The argument, or else the name: what a module instance or a client is called.
    pub fn label(&self) -> String {
        self.argument
            .as_ref()
            .map_or_else(|| self.name.clone(), Value::text)
    }

    pub fn settings(&self, name: &str) -> Vec<&Setting> {
        let mut found = Vec::new();
        for item in &self.items {
            if let Item::Setting(setting) = item
                && setting.name == name
            {
                setting.is_read.set(true);
                found.push(setting);
            }
        }
        found
    }

    pub fn setting(&self, name: &str) -> Option<&Setting> {
        self.settings(name).first().copied()
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.setting(name).map(Setting::text)
    }

    pub fn blocks(&self, name: &str) -> Vec<&Self> {
        let mut found = Vec::new();
        for item in &self.items {
            if let Item::Block(block) = item
                && block.name == name
            {
                block.is_read.set(true);
                found.push(block);
            }
        }
        found
    }

    pub fn block(&self, name: &str) -> Option<&Self> {
        self.blocks(name).first().copied()
    }

    /// Unlike the look-ups, this marks nothing.
    pub fn inner_blocks(&self) -> impl Iterator<Item = &Self> {
        self.items.iter().filter_map(|item| match item {
            Item::Block(block) => Some(block),
            Item::Setting(_) => None,
        })
    }

    /// For a block that has been dealt with as a whole.
    pub fn mark_all_read(&self) {
        self.is_read.set(true);
        for item in &self.items {
            match item {
                Item::Setting(setting) => setting.is_read.set(true),
                Item::Block(block) => block.mark_all_read(),
            }
        }
    }
}
