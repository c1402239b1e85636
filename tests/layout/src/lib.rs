//! Checks that imports point one way: between the layers of the workspace, and between the folders
//! and files of each crate. It reads the source as text, and so links none of it.

mod imports;
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::imports::{Import, imports_of};
use crate::source::Crate;

/// A crate may depend on those of its own layer and of the layers before it.
const LAYERS: [&str; 4] = ["lib", "modules", "server", "tests"];
/// A folder of `server/src` may import only those before it.
const SERVER_FOLDERS: [&str; 9] = [
    "telemetry",
    "net",
    "proxy",
    "config",
    "engine",
    "admin",
    "daemon",
    "tools",
    "cli",
];

/// Each import of the workspace at `root` that points the wrong way, in words.
pub fn violations(root: &Path) -> Result<Vec<String>> {
    let workspace = &read_manifest(root)?["workspace"];
    let mut found = Vec::new();
    for member in members(root, workspace)? {
        let manifest = read_manifest(&root.join(&member))?;
        found.extend(later_layers(&member, &manifest, workspace)?);

        let source = member.join("src");
        let imports = imports_of(&Crate::read(&root.join(&source))?);
        found.extend(circles(&source, &imports));
        if member == Path::new("server") {
            found.extend(later_server_folders(&imports));
        }
    }
    Ok(found)
}

fn read_manifest(directory: &Path) -> Result<toml::Table> {
    let path = directory.join("Cargo.toml");
    let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
    Ok(text.parse()?)
}

/// Their directories, from the root.
fn members(root: &Path, workspace: &toml::Value) -> Result<BTreeSet<PathBuf>> {
    let patterns = workspace["members"].as_array().context("no members")?;
    let mut members = BTreeSet::new();
    for pattern in patterns.iter().filter_map(toml::Value::as_str) {
        let Some(parent) = pattern.strip_suffix("/*") else {
            members.insert(pattern.into());
            continue;
        };
        for entry in fs::read_dir(root.join(parent))? {
            let member = Path::new(parent).join(entry?.file_name());
            if root.join(&member).join("Cargo.toml").exists() {
                members.insert(member);
            }
        }
    }
    Ok(members)
}

/// Cargo itself refuses a circle of crates. A crate's tests may use any layer.
fn later_layers(
    member: &Path,
    manifest: &toml::Table,
    workspace: &toml::Value,
) -> Result<Vec<String>> {
    let layer_of = |directory: &Path| {
        let layer = LAYERS.iter().position(|layer| directory.starts_with(layer));
        layer.with_context(|| format!("{} is in no layer", directory.display()))
    };
    let own_layer = layer_of(member)?;
    let mut found = Vec::new();
    let tables = ["dependencies", "build-dependencies"].map(|key| manifest.get(key)?.as_table());
    for (name, dependency) in tables.into_iter().flatten().flatten() {
        let shown = member.display();
        if dependency.get("path").is_some() {
            found.push(format!(
                "{shown} gives a path for {name}, which belongs in the workspace's Cargo.toml"
            ));
        }
        let shared = workspace.get("dependencies").and_then(|all| all.get(name));
        if let Some(path) = shared.and_then(|shared| shared.get("path")?.as_str())
            && layer_of(Path::new(path))? > own_layer
        {
            found.push(format!(
                "{shown} depends on {path}, which is in a later layer"
            ));
        }
    }
    Ok(found)
}

fn later_server_folders(imports: &BTreeSet<Import>) -> BTreeSet<String> {
    let position = |folder: &str| SERVER_FOLDERS.iter().position(|known| *known == folder);
    let mut found = BTreeSet::new();
    for Import { from, to, item } in imports {
        let (Some(importer), Some(imported)) = (from.first(), to.first()) else {
            continue;
        };
        for folder in [importer, imported] {
            if position(folder).is_none() {
                found.insert(format!("server/src/{folder} is not in SERVER_FOLDERS"));
            }
        }
        if position(importer).is_some() && position(imported) > position(importer) {
            let (from, to) = (from.join("/"), to.join("/"));
            found.insert(format!(
                "server/src/{from} uses {item} of {to}, but {imported} comes after {importer}"
            ));
        }
    }
    found
}

/// For each file or folder, those that it uses, with the items.
type Graph<'a> = BTreeMap<&'a [String], BTreeMap<&'a [String], BTreeSet<&'a str>>>;

/// Within one folder, its `mod.rs`, each other file and each subfolder are the parts that may form
/// no circle. A circle of files anywhere shows in the innermost folder that holds them all.
fn circles(source: &Path, imports: &BTreeSet<Import>) -> Vec<String> {
    let mut folders: BTreeMap<&[String], Graph> = BTreeMap::new();
    for Import { from, to, item } in imports {
        let depth = from.iter().zip(to).take_while(|(a, b)| a == b).count();
        let [from, to] = [from, to].map(|module| &module[..module.len().min(depth + 1)]);
        let graph = folders.entry(&from[..depth]).or_default();
        let items = graph.entry(from).or_default().entry(to).or_default();
        items.insert(item);
    }

    let mut found = Vec::new();
    for (folder, graph) in &folders {
        let name = |part: &[String]| match part.get(folder.len()) {
            Some(name) => name.clone(),
            None if folder.is_empty() => "lib.rs".to_owned(),
            None => "mod.rs".to_owned(),
        };
        let directory: PathBuf = source
            .iter()
            .chain(folder.iter().map(AsRef::as_ref))
            .collect();
        for circle in strongly_connected(graph) {
            let mut text = format!("a circle in {}:", directory.display());
            for from in &circle {
                for (to, items) in graph[from].iter().filter(|(to, _)| circle.contains(*to)) {
                    let items = Vec::from_iter(items.iter().copied()).join(", ");
                    text += &format!("\n  {} -> {} ({items})", name(from), name(to));
                }
            }
            found.push(text);
        }
    }
    found
}

/// The largest sets whose members all reach each other.
fn strongly_connected<'a>(graph: &Graph<'a>) -> BTreeSet<BTreeSet<&'a [String]>> {
    let reached_from = |start: &'a [String]| {
        let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
        while let Some(part) = pending.pop() {
            let used = graph.get(part).into_iter().flat_map(BTreeMap::keys);
            pending.extend(used.copied().filter(|next| reached.insert(*next)));
        }
        reached
    };
    let circle_of = |part: &'a [String]| {
        let mut circle = reached_from(part);
        circle.retain(|other| reached_from(other).contains(part));
        circle
    };
    let circles = graph.keys().copied().map(circle_of);
    circles.filter(|circle| !circle.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORKSPACE: &str = r#"
        [workspace]
        members = ["lib/*", "modules/*", "server"]
        [workspace.dependencies]
        base = { path = "lib/base" }
        module = { path = "modules/module" }
        server = { path = "server" }"#;

    /// The violations of a workspace of three empty crates, with these files added or replaced.
    fn violations_with(files: &[(&str, &str)]) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        write("Cargo.toml", WORKSPACE);
        for member in ["lib/base", "modules/module", "server"] {
            write(&format!("{member}/Cargo.toml"), "");
            write(&format!("{member}/src/lib.rs"), "");
        }
        for (name, text) in files {
            write(name, text);
        }
        violations(root.path()).unwrap()
    }

    /// The same for files of `lib/base/src`.
    fn circles_of(files: &[(&str, &str)]) -> Vec<String> {
        let paths = files.iter().map(|(name, _)| format!("lib/base/src/{name}"));
        let paths: Vec<_> = paths.collect();
        let texts = files.iter().map(|(_, text)| *text);
        violations_with(&Vec::from_iter(paths.iter().map(String::as_str).zip(texts)))
    }

    /// Whether `b.rs` uses `A` of `a.rs`, which in turn uses `b.rs`.
    fn closes_circle(b: &str) -> bool {
        let circles = circles_of(&[
            ("lib.rs", "mod a; mod b; pub use a::{A, A as Alias, make};"),
            ("a.rs", "pub struct A(crate::b::B); pub fn make() {}"),
            ("b.rs", &format!("pub struct B; {b}")),
        ]);
        !circles.is_empty()
    }

    #[test]
    fn the_imports_of_this_workspace_point_one_way() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let found = violations(&root).unwrap();
        assert!(found.is_empty(), "\n{}\n", found.join("\n"));
    }

    #[test]
    fn a_circle_is_reported_with_its_items() {
        let found = circles_of(&[
            ("a.rs", "use crate::b::B; pub struct A;"),
            ("b.rs", "use crate::c::C; pub struct B;"),
            ("c.rs", "use crate::{a::A, d::D}; pub struct C;"),
            ("d.rs", "pub struct D;"),
        ]);
        let expected = "a circle in lib/base/src:\n  a -> b (B)\n  b -> c (C)\n  c -> a (A)";
        assert_eq!(found, [expected]);
    }

    #[test]
    fn every_way_of_naming_an_item_is_a_use() {
        for b in [
            "use crate::a::A;",
            "use super::a::{self, A as Other};",
            "use super::a; fn f(_: a::A) {}",
            "use crate::Alias;",
            "use crate::a::*; fn f() { make() }",
            "use super::*; fn f(_: A) {}",
            "pub use crate::a::A; fn f(_: A) {}",
            "fn f() { use crate::a::make; }",
            "fn f() { crate::a::A::new(); }",
            "fn f() { println!(\"{}\", (crate::make(),)); }",
            "macro_rules! m { () => { $crate::a::A } }",
            "#[command(about = crate::make())] struct C;",
            "mod inner { use super::super::a::A; }",
        ] {
            assert!(closes_circle(b), "{b}");
        }
    }

    #[test]
    fn re_exports_tests_and_mere_words_are_no_use() {
        for b in [
            "",
            "pub use crate::a::A;",
            "pub(crate) use crate::a::*;",
            "pub use crate::a::make; fn f(make: u8) -> u8 { make }",
            "use super::*; struct A; fn f(_: A) {}",
            "#[cfg(test)] mod tests { use crate::a::A; }",
            "impl B { #[cfg(test)] fn f(_: crate::A) {} }",
            "/// [`crate::a::A`]\nconst TEXT: &str = \"crate::a::A\";",
            "use other_crate::a::A;",
        ] {
            assert!(!closes_circle(b), "{b}");
        }
    }

    #[test]
    fn a_file_of_tests_may_use_anything() {
        let found = circles_of(&[
            ("lib.rs", "mod a; mod b;"),
            ("a/mod.rs", "#[cfg(test)] mod checks; pub struct A;"),
            ("a/checks.rs", "use crate::b::B;"),
            ("b.rs", "use crate::a::A; pub struct B;"),
        ]);
        assert_eq!(found, [""; 0]);
    }

    #[test]
    fn a_child_may_use_its_parent_unless_the_parent_uses_it() {
        let with_parent = |parent: &str| {
            circles_of(&[
                ("a/mod.rs", &format!("mod child; struct Parent; {parent}")),
                ("a/child.rs", "pub struct Child(super::Parent);"),
            ])
        };
        assert_eq!(with_parent("pub use self::child::Child;"), [""; 0]);
        let expected =
            "a circle in lib/base/src/a:\n  mod.rs -> child (Child)\n  child -> mod.rs (Parent)";
        assert_eq!(with_parent("fn f(_: child::Child) {}"), [expected]);
    }

    #[test]
    fn two_folders_form_a_circle_although_their_files_do_not() {
        let found = circles_of(&[
            ("a/mod.rs", ""),
            ("a/high.rs", "use crate::b::low::B;"),
            ("a/low.rs", "pub struct A;"),
            ("b/mod.rs", ""),
            ("b/high.rs", "use crate::a::low::A;"),
            ("b/low.rs", "pub struct B;"),
        ]);
        let expected = "a circle in lib/base/src:\n  a -> b (B)\n  b -> a (A)";
        assert_eq!(found, [expected]);
    }

    #[test]
    fn a_crate_may_not_depend_on_a_later_layer() {
        let found = violations_with(&[
            (
                "lib/base/Cargo.toml",
                "dependencies.module.workspace = true",
            ),
            (
                "modules/module/Cargo.toml",
                "dependencies.server.workspace = true",
            ),
            ("server/Cargo.toml", "dependencies.base.workspace = true"),
        ]);
        let expected = [
            "lib/base depends on modules/module, which is in a later layer",
            "modules/module depends on server, which is in a later layer",
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn a_folder_of_the_server_may_not_use_a_later_one() {
        let found = violations_with(&[
            ("server/src/net/mod.rs", "use crate::config::Config;"),
            ("server/src/config/mod.rs", "pub struct Config;"),
            ("server/src/cli/mod.rs", "use crate::config::Config;"),
            ("server/src/other.rs", "use crate::config::Config;"),
        ]);
        let expected = [
            "server/src/net uses Config of config, but config comes after net",
            "server/src/other is not in SERVER_FOLDERS",
        ];
        assert_eq!(found, expected);
    }
}
