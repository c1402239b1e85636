//! What each module of a crate defines, imports and mentions, leaving out its tests.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Ident, Item, UseTree, Visibility};

/// The segments of a path. That of a module starts below the crate's root.
pub(crate) type Segments = Vec<String>;

#[derive(Default)]
pub(crate) struct Crate {
    pub(crate) modules: BTreeMap<Segments, Module>,
    /// The modules that are declared with `#[cfg(test)]`.
    pub(crate) test_modules: BTreeSet<Segments>,
}

#[derive(Default)]
pub(crate) struct Module {
    /// The module whose file holds this one. It differs only for a `mod name { ... }`.
    pub(crate) file: Segments,
    pub(crate) defined: BTreeSet<String>,
    /// What each name stands for that a `use` brings in.
    pub(crate) aliases: Vec<(String, Segments)>,
    /// The paths before a `::*`.
    pub(crate) globs: Vec<Segments>,
    /// The paths in its code, and those of each `use` that is no re-export.
    pub(crate) mentioned: BTreeSet<Segments>,
    pub(crate) variables: BTreeSet<String>,
}

impl Crate {
    /// It goes by the files in `source` and not by `mod` lines, which a macro may write.
    pub(crate) fn read(source: &Path) -> Result<Self> {
        let mut this = Self::default();
        this.read_directory(source, &[])?;
        Ok(this)
    }

    fn read_directory(&mut self, directory: &Path, parent: &[String]) -> Result<()> {
        let is_root = parent.is_empty();
        let has_library = directory.join("lib.rs").exists();
        for entry in fs::read_dir(directory)? {
            let path = entry?.path();
            let name = path.file_stem().unwrap_or_default().display().to_string();
            let module = match name.as_str() {
                // A binary beside a library is a crate of its own.
                "main" | "bin" if is_root && has_library => continue,
                "main" | "lib" if is_root => Vec::new(),
                "mod" => parent.to_vec(),
                _ => [parent, &[name]].concat(),
            };
            if path.is_dir() {
                self.read_directory(&path, &module)?;
            } else if path.extension().is_some_and(|ending| ending == "rs") {
                let file = syn::parse_file(&fs::read_to_string(&path)?)
                    .with_context(|| format!("cannot parse {}", path.display()))?;
                self.add_module(module.clone(), module, &file.items);
            }
        }
        Ok(())
    }

    fn add_module(&mut self, path: Segments, file: Segments, items: &[Item]) {
        let mut module = Module {
            file,
            ..Module::default()
        };
        for item in items {
            let Item::Mod(child) = item else {
                module
                    .defined
                    .extend(parts_of(item).1.map(Ident::to_string));
                module.visit_item(item);
                continue;
            };
            let child_path = [&path[..], &[child.ident.to_string()]].concat();
            if is_for_tests(&child.attrs) {
                self.test_modules.insert(child_path);
            } else if let Some((_, items)) = &child.content {
                self.add_module(child_path, module.file.clone(), items);
            }
        }
        self.modules.insert(path, module);
    }
}

impl Module {
    fn add_use(&mut self, tree: &UseTree, mut path: Segments, is_re_export: bool) {
        let (name, alias) = match tree {
            UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                return self.add_use(&inner.tree, path, is_re_export);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(tree, path.clone(), is_re_export);
                }
                return;
            }
            UseTree::Glob(_) => return self.globs.push(path),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(renamed) => (&renamed.ident, Some(renamed.rename.to_string())),
        };
        if name != "self" {
            path.push(name.to_string());
        }
        if let Some(alias) = alias.or_else(|| path.last().cloned()) {
            self.aliases.push((alias, path.clone()));
        }
        if !is_re_export {
            self.mentioned.insert(path);
        }
    }

    /// The arguments of a macro need not parse, so any run of `name::name` is taken for a path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        let (mut colons, mut is_member) = (0, false);
        for token in tokens {
            let continues_path = match &token {
                TokenTree::Punct(punct) => punct.as_char() == ':',
                TokenTree::Ident(_) => colons == 2,
                _ => false,
            };
            if !continues_path && !path.is_empty() {
                self.mentioned.insert(std::mem::take(&mut path));
            }
            match &token {
                TokenTree::Ident(name) if !is_member => path.push(name.to_string()),
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => {}
            }
            let is = |wanted| matches!(&token, TokenTree::Punct(p) if p.as_char() == wanted);
            colons = if is(':') { colons + 1 } else { 0 };
            is_member = is('.');
        }
        if !path.is_empty() {
            self.mentioned.insert(path);
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        if !is_for_tests(parts_of(item).0) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_fn(&mut self, function: &syn::ImplItemFn) {
        if !is_for_tests(&function.attrs) {
            visit::visit_impl_item_fn(self, function);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_re_export = !matches!(item.vis, Visibility::Inherited);
        self.add_use(&item.tree, Segments::new(), is_re_export);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let names = path.segments.iter().map(|part| part.ident.to_string());
        self.mentioned.insert(names.collect());
        visit::visit_path(self, path);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = pattern.ident.to_string();
        // The syntax does not tell a variable from a constant, but the case does.
        if name.starts_with(char::is_uppercase) {
            self.mentioned.insert(vec![name]);
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_attribute(&mut self, attribute: &Attribute) {
        if let Ok(list) = attribute.meta.require_list() {
            self.add_tokens(list.tokens.clone());
        }
    }

    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let mut lists = attributes
        .iter()
        .filter_map(|attribute| attribute.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

/// Its attributes, and the name that it defines.
fn parts_of(item: &Item) -> (&[Attribute], Option<&Ident>) {
    match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}
