//! The parts of FreeRADIUS's stock configuration that radgate does by itself. They are known by a
//! digest of their parsed form, so comments and layout do not count, and any other edit does.

use radgate_radius::md5;

use crate::freeradius::tree::{Block, Item};

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Stock {
    /// The module of this name does the same.
    Module(&'static str),
    /// It needs no statement, for this reason.
    NotNeeded(&'static str),
    /// It needs none unless something fills session-state.
    ReadsSessionState,
}

const POLICIES: [(&str, Stock); 4] = [
    (
        "58439cd84cad70aa13d2130beff8e9c8",
        Stock::Module("inner_identity"),
    ),
    (
        "74a29b4cebe75e72d0286ebfd80f069f",
        Stock::Module("acct_unique"),
    ),
    (
        "4de9b6e25560d5e8848f38b26229f250",
        Stock::Module("acct_counters64"),
    ),
    (
        "eb5fc699a29aaf584524814be4a17d2c",
        Stock::NotNeeded("a reply with EAP-Message never carries Reply-Message"),
    ),
];

const STATEMENTS: [(&str, Stock); 4] = [
    ("cd9f62138429ff04f73fa8e717873434", Stock::ReadsSessionState),
    ("76d60a1074f7a64708b27f80a1c89b7c", Stock::ReadsSessionState),
    (
        "227a53003acc162f6f83e9ef6070b58a",
        Stock::NotNeeded("the eap module sends EAP-Key-Name to a NAS that asks for it"),
    ),
    (
        "45aba3b2f8cc02e0ef11a570b71931c7",
        Stock::NotNeeded("the log gives the reason of the inner request"),
    ),
];

pub(super) fn policy(block: &Block) -> Option<Stock> {
    find(&POLICIES, block)
}

pub(super) fn statement(block: &Block) -> Option<Stock> {
    // No stock statement is longer, and most blocks are not worth a digest.
    let may_be_one = matches!(&*block.name, "if" | "update") && block.items.len() <= 2;
    find(&STATEMENTS, Some(block).filter(|_| may_be_one)?)
}

fn find(known: &[(&str, Stock)], block: &Block) -> Option<Stock> {
    let mut form = String::new();
    describe(block, &mut form);
    let digest = format!("{:032x}", u128::from_be_bytes(md5(&[form.as_bytes()])));
    let found = known.iter().find(|(known, _)| *known == digest);
    found.map(|(_, stock)| *stock)
}

fn describe(block: &Block, form: &mut String) {
    form.push_str(&block.name);
    form.push('(');
    if let Some(argument) = &block.argument {
        describe_argument(&argument.raw, form);
    }
    form.push_str("){");
    for item in &block.items {
        match item {
            Item::Block(inner) => describe(inner, form),
            Item::Setting(setting) => {
                form.push_str(setting.name.trim_start_matches('&'));
                form.push_str(&setting.operator);
                form.extend(setting.value.iter().map(|value| value.raw.as_str()));
                form.push('\n');
            }
        }
    }
    form.push('}');
}

/// Without the white space and line continuations outside quotes and regexes.
fn describe_argument(argument: &str, form: &mut String) {
    let mut quote = None;
    for character in argument.chars() {
        match quote {
            None if character.is_whitespace() || character == '\\' => continue,
            None if matches!(character, '"' | '\'' | '/') => quote = Some(character),
            Some(opening) if opening == character => quote = None,
            _ => {}
        }
        form.push(character);
    }
}
