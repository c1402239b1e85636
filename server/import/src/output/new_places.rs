//! Finds the line of the new directory that stands for a place in the old one.

use std::collections::HashMap;
use std::sync::LazyLock;

use radgate_source::Place;
use regex::Regex;

use super::config::{File, MAIN_FILE, dotted};

/// The comments by which the new files say what each part was made from.
static ORIGIN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"# (?:[Ff]rom|Not imported from) (.+?:\d+)(?:: |$)")
        .expect("the pattern is a constant")
});

/// Something to look for. With a `key` that the table has, that key's line is meant.
pub(crate) enum Landmark {
    /// It is known already.
    Line(Place),
    /// What says that it was made from `old`.
    Comment {
        old: Place,
        key: Option<String>,
    },
    /// An instance's table, or else its first call.
    Module {
        name: String,
        key: Option<String>,
    },
    Server {
        key: Option<String>,
    },
}

pub(super) struct NewPlaces<'a> {
    /// The main file, and then the policies.
    files: Vec<Text<'a>>,
    /// For each old `FILE:LINE`, the index of each file and line whose comment names it.
    origins: HashMap<&'a str, Vec<(usize, usize)>>,
}

struct Text<'a> {
    path: &'a str,
    lines: Vec<&'a str>,
}

impl<'a> NewPlaces<'a> {
    pub(super) fn new(written: &'a [File]) -> Self {
        let text = |file: &'a File| {
            let path = file.path.to_str()?;
            if path != MAIN_FILE && !path.ends_with(".txt") {
                return None;
            }
            let lines = str::from_utf8(&file.content).ok()?.lines().collect();
            Some(Text { path, lines })
        };
        let mut files: Vec<_> = written.iter().filter_map(text).collect();
        files.sort_by_key(|file| file.path != MAIN_FILE);
        let mut origins: HashMap<_, Vec<_>> = HashMap::new();
        for (file, text) in files.iter().enumerate() {
            for (line, content) in text.lines.iter().enumerate() {
                if let Some(old) = ORIGIN.captures(content).and_then(|found| found.get(1)) {
                    origins.entry(old.as_str()).or_default().push((file, line));
                }
            }
        }
        Self { files, origins }
    }

    /// Each `FILE:LINE` of the first landmark that is there.
    pub(super) fn find(&self, landmarks: &[Landmark]) -> Vec<String> {
        let mut found = landmarks.iter().map(|landmark| self.places_of(landmark));
        found.find(|places| !places.is_empty()).unwrap_or_default()
    }

    fn places_of(&self, landmark: &Landmark) -> Vec<String> {
        let (starts, key) = match landmark {
            Landmark::Line(place) => return vec![place.to_string()],
            Landmark::Comment { old, key } => {
                let starts = self.origins.get(&*old.to_string());
                (starts.cloned().unwrap_or_default(), key)
            }
            Landmark::Module { name, key } => {
                let start = self.table(&["modules", name]).or_else(|| self.call(name));
                (Vec::from_iter(start), key)
            }
            Landmark::Server { key } => (Vec::from_iter(self.table(&["server"])), key),
        };
        let place = |(file, start): (usize, usize)| {
            let text = &self.files[file];
            let line = key.as_deref().and_then(|key| text.line_of_key(start, key));
            format!("{}:{}", text.path, line.unwrap_or(start) + 1)
        };
        starts.into_iter().map(place).collect()
    }

    /// Its header, or that of the first table in it.
    fn table(&self, path: &[&str]) -> Option<(usize, usize)> {
        let opening = format!("[{}", dotted(path));
        let line = self.files.first()?.lines.iter().position(|line| {
            let rest = line.strip_prefix(&opening);
            rest.is_some_and(|rest| rest.starts_with([']', '.']))
        })?;
        Some((0, line))
    }

    fn call(&self, name: &str) -> Option<(usize, usize)> {
        let listed = format!("\"{name}\"");
        self.files.iter().enumerate().find_map(|(file, text)| {
            let line = text.lines.iter().position(|line| {
                let mut words = line.split_whitespace();
                (text.path == MAIN_FILE && line.contains(&listed))
                    || (words.next() == Some("module") && words.next() == Some(name))
            })?;
            Some((file, line))
        })
    }
}

impl Text<'_> {
    /// In the table whose header is at `start`.
    fn line_of_key(&self, start: usize, key: &str) -> Option<usize> {
        if !self.lines[start].starts_with('[') {
            return None;
        }
        let assignment = format!("{key} = ");
        let body = self.lines.iter().enumerate().skip(start + 1);
        body.take_while(|(_, line)| !line.starts_with('['))
            .find(|(_, line)| line.starts_with(&assignment))
            .map(|(index, _)| index)
    }
}
