//! Where libpq looks for what a URL leaves out: variables, and files in the home directory.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{env, fs};

use crate::{Url, UrlOption};

/// From the URL, or else from the environment. An empty one counts as absent.
pub(super) fn option(
    url: &mut Url,
    names: &[&'static str],
    variable: &'static str,
) -> Option<UrlOption> {
    let given = url.take(names).or_else(|| from_environment(variable));
    given.filter(|given| !given.value.is_empty())
}

pub(super) fn from_environment(name: &'static str) -> Option<UrlOption> {
    let value = env::var(name).ok().filter(|value| !value.is_empty())?;
    Some(UrlOption { name, value })
}

/// A file in `~/.postgresql`, which stands for the option if it is there.
pub(super) fn in_home_directory(name: &'static str, file: &str) -> Option<UrlOption> {
    let path = env::home_dir()?.join(".postgresql").join(file);
    let value = path.to_str()?.into();
    path.exists().then_some(UrlOption { name, value })
}

/// The password on the first line that fits the host, the port, the database and the user.
pub(super) fn password_in_file(path: &Path, wanted: [&str; 4]) -> Option<String> {
    if fs::metadata(path).ok()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!("{} is not used, because others can read it", path.display());
        return None;
    }
    find_password(&String::from_utf8_lossy(&fs::read(path).ok()?), wanted)
}

fn find_password(text: &str, wanted: [&str; 4]) -> Option<String> {
    let lines = text.trim_start_matches('\u{feff}').lines();
    let mut entries = lines
        .filter(|line| !line.starts_with('#'))
        .map(split_fields);
    let fits = |(field, wanted): (&String, &str)| field == "*" || field == wanted;
    let entry = entries.find(|fields| fields.len() > 4 && fields.iter().zip(wanted).all(fits))?;
    Some(entry[4..].join(":"))
}

fn split_fields(line: &str) -> Vec<String> {
    let (mut fields, mut field) = (Vec::new(), String::new());
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_that_fits_gives_the_password() {
        let text = "#*:*:*:*:no\r\nother:*:*:*:no\r\n\\:\\:1:*:db:me:a\\:b\\\\\r\n*:*:*:*:late";
        let found = find_password(text, ["::1", "5432", "db", "me"]);
        assert_eq!(found.as_deref(), Some("a:b\\"));
    }
}
