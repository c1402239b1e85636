//! Follows each path in a crate to the file that defines its item.

use std::collections::BTreeSet;

use crate::source::{Crate, Segments};

/// Globs may import each other, so the search for a name needs an end.
const MAX_DEPTH: usize = 8;

/// One file's use of an item that another defines. A file is given as the path of its module.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Import {
    pub(crate) from: Segments,
    pub(crate) to: Segments,
    pub(crate) item: String,
}

/// What a path leads to.
enum Target {
    Module(Segments),
    Item { module: Segments, name: String },
    OtherCrate,
}

pub(crate) fn imports_of(source: &Crate) -> BTreeSet<Import> {
    let is_for_tests = |path: &Segments| {
        let mut test_modules = source.test_modules.iter();
        test_modules.any(|test_module| path.starts_with(test_module))
    };
    let mut imports = BTreeSet::new();
    for (path, module) in &source.modules {
        for mentioned in &module.mentioned {
            let is_variable = matches!(&mentioned[..], [name] if module.variables.contains(name));
            if !is_variable
                && let Target::Item { module: home, name } = resolve(source, path, mentioned, 0)
                && !is_for_tests(path)
                && !is_for_tests(&home)
                && source.modules[&home].file != module.file
            {
                imports.insert(Import {
                    from: module.file.clone(),
                    to: source.modules[&home].file.clone(),
                    item: name,
                });
            }
        }
    }
    imports
}

/// What `path` means in the module `start`.
fn resolve(source: &Crate, start: &[String], path: &[String], depth: usize) -> Target {
    let mut current = start.to_vec();
    for (index, name) in path.iter().enumerate() {
        match name.as_str() {
            "crate" => current.clear(),
            "self" => {}
            "super" => drop(current.pop()),
            _ => match look_up(source, &current, name, index + 1 == path.len(), depth) {
                Some(Target::Module(module)) => current = module,
                Some(target) => return target,
                // A macro must have defined it.
                None if index > 0 && source.modules.contains_key(&current) => {
                    return Target::Item {
                        module: current,
                        name: name.clone(),
                    };
                }
                None => return Target::OtherCrate,
            },
        }
    }
    Target::Module(current)
}

/// A function may have the name of a module. It is meant if the name is the last of its path.
fn look_up(
    source: &Crate,
    path: &[String],
    name: &str,
    is_last: bool,
    depth: usize,
) -> Option<Target> {
    let module = source.modules.get(path).filter(|_| depth < MAX_DEPTH)?;
    let mut meanings = Vec::new();
    if module.defined.contains(name) {
        meanings.push(Target::Item {
            module: path.to_vec(),
            name: name.to_owned(),
        });
    }
    let child = [path, &[name.to_owned()]].concat();
    if source.modules.contains_key(&child) {
        meanings.push(Target::Module(child));
    }
    for (_, meant) in module.aliases.iter().filter(|(alias, _)| alias == name) {
        // In `use name::name`, the first one is not what this `use` brings in.
        if is_last || meant[0] != name {
            meanings.push(resolve(source, path, meant, depth + 1));
        }
    }
    meanings.sort_by_key(|target| matches!(target, Target::Module(_)) == is_last);

    meanings.into_iter().next().or_else(|| {
        let mut globs = module.globs.iter().filter(|glob| glob[0] != name);
        globs.find_map(|glob| match resolve(source, path, glob, depth + 1) {
            Target::Module(other) => look_up(source, &other, name, is_last, depth + 1),
            _ => None,
        })
    })
}
