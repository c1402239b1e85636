//! FreeRADIUS's configuration as it is written, with its includes read and `${...}` and
//! `$ENV{...}` replaced.

use std::cell::Cell;

use radgate_source::Place;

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
    /// Whether it was dealt with only by finding that radgate has no use for it.
    pub is_ignored: Cell<bool>,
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
    pub is_ignored: Cell<bool>,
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

impl Item {
    pub fn name(&self) -> &str {
        match self {
            Self::Setting(setting) => &setting.name,
            Self::Block(block) => &block.name,
        }
    }

    /// A setting's value, or a block's argument.
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Setting(setting) => setting.value.as_ref(),
            Self::Block(block) => block.argument.as_ref(),
        }
    }

    pub fn place(&self) -> &Place {
        match self {
            Self::Setting(setting) => &setting.place,
            Self::Block(block) => &block.place,
        }
    }

    fn ignore(&self) {
        match self {
            Self::Setting(setting) if !setting.is_read.replace(true) => {
                setting.is_ignored.set(true);
            }
            Self::Setting(_) => {}
            Self::Block(block) if !block.is_read.replace(true) => block.is_ignored.set(true),
            Self::Block(block) => block.items.iter().for_each(Self::ignore),
        }
    }
}

impl Setting {
    pub fn text(&self) -> String {
        self.value.as_ref().map(Value::text).unwrap_or_default()
    }

    pub fn is_on(&self) -> bool {
        matches!(&*self.text().to_lowercase(), "yes" | "true" | "on")
    }
}

/// These mark nothing as read.
impl Block {
    /// The argument, or else the name: what a module instance or a client is called.
    pub fn label(&self) -> String {
        self.argument
            .as_ref()
            .map_or_else(|| self.name.clone(), Value::text)
    }

    pub fn inner_settings(&self) -> impl Iterator<Item = &Setting> {
        self.items.iter().filter_map(|item| match item {
            Item::Setting(setting) => Some(setting),
            Item::Block(_) => None,
        })
    }

    pub fn inner_blocks(&self) -> impl Iterator<Item = &Self> {
        self.items.iter().filter_map(|item| match item {
            Item::Block(block) => Some(block),
            Item::Setting(_) => None,
        })
    }

    pub fn inner_named(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.inner_blocks().filter(move |block| block.name == name)
    }

    /// Of the root: every module instance that is enabled.
    pub fn module_blocks(&self) -> impl Iterator<Item = &Self> {
        self.inner_named("modules").flat_map(Self::inner_blocks)
    }

    /// Of the root: the sections and other blocks of every virtual server. In 2.x the root is one.
    pub fn server_parts(&self) -> impl Iterator<Item = &Self> {
        let servers = self.inner_named("server").chain([self]);
        servers.flat_map(Self::inner_blocks)
    }
}

/// Each of these marks what it finds as read.
impl Block {
    pub fn settings(&self, name: &str) -> Vec<&Setting> {
        self.inner_settings()
            .filter(|setting| setting.name == name)
            .inspect(|setting| {
                setting.is_read.set(true);
                setting.is_ignored.set(false);
            })
            .collect()
    }

    pub fn setting(&self, name: &str) -> Option<&Setting> {
        self.settings(name).first().copied()
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.setting(name).map(Setting::text)
    }

    /// The setting under the first of its names that has a value which is not empty.
    pub fn first_of(&self, aliases: &[&str]) -> Option<&Setting> {
        let all: Vec<_> = aliases
            .iter()
            .flat_map(|name| self.settings(name))
            .collect();
        all.into_iter().find(|setting| !setting.text().is_empty())
    }

    pub fn boolean(&self, aliases: &[&str]) -> Option<bool> {
        self.first_of(aliases).map(Setting::is_on)
    }

    /// The setting, if it is switched on.
    pub fn enabled(&self, aliases: &[&str]) -> Option<&Setting> {
        self.first_of(aliases).filter(|setting| setting.is_on())
    }

    pub fn blocks(&self, name: &str) -> Vec<&Self> {
        self.inner_blocks()
            .filter(|block| block.name == name)
            .inspect(|block| {
                block.is_read.set(true);
                // It may now be read only in part.
                if block.is_ignored.replace(false) {
                    block.items.iter().for_each(Item::ignore);
                }
            })
            .collect()
    }

    pub fn block(&self, name: &str) -> Option<&Self> {
        self.blocks(name).first().copied()
    }

    /// For settings and blocks that radgate has no use for. Whatever of them is not read is reported
    /// with what `known_keys` says of it, or else as having no effect.
    pub fn ignore(&self, names: &[&str]) {
        let named = self
            .items
            .iter()
            .filter(|item| names.contains(&item.name()));
        named.for_each(Item::ignore);
    }

    /// With any other value, the setting stays unread and so is reported.
    pub fn ignore_if(&self, name: &str, harmless: &str) {
        for setting in self.settings(name) {
            let is_harmless = setting.text().eq_ignore_ascii_case(harmless);
            setting.is_read.set(is_harmless);
        }
    }

    /// For a block that has been dealt with as a whole.
    pub fn mark_all_read(&self) {
        self.is_read.set(true);
        self.is_ignored.set(false);
        for item in &self.items {
            match item {
                Item::Setting(setting) => {
                    setting.is_read.set(true);
                    setting.is_ignored.set(false);
                }
                Item::Block(block) => block.mark_all_read(),
            }
        }
    }
}
