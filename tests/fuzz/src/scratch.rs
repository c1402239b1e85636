use std::fs;
use std::path::{Path, PathBuf};

use radgate_source::{Diagnostic, Loader};

/// The only directory that a target reads or writes, whatever paths its input names.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new(directory: &Path) -> Self {
        for name in ["more", "tests"] {
            fs::create_dir_all(directory.join(name)).expect("the scratch directory is writable");
        }
        Self(directory.to_owned())
    }

    pub(crate) fn loader(&self) -> Loader {
        Loader::confined(&self.0).linting()
    }

    /// Stores the input as `name`. What follows a form feed goes to `more/file`, for includes.
    pub(crate) fn store(&self, name: &str, input: &[u8]) {
        let (first, second) = split_once(input, b'\x0c');
        for (name, bytes) in [(name, first), ("more/file", second)] {
            // Some file systems flush a file that is rewritten in place, which is slow.
            let path = self.0.join(name);
            let _ = fs::remove_file(&path);
            fs::write(path, bytes).expect("the scratch directory is writable");
        }
    }
}

pub(crate) fn split_once(input: &[u8], separator: u8) -> (&[u8], &[u8]) {
    let mut parts = input.splitn(2, |byte| *byte == separator);
    (parts.next().unwrap_or(input), parts.next().unwrap_or(&[]))
}

/// Draws the first few. None may carry a file's control characters to the admin's terminal.
pub(crate) fn render(diagnostics: &[Diagnostic]) {
    for diagnostic in diagnostics.iter().take(3) {
        let drawn = diagnostic.render(false);
        let is_unfit = |character: char| character.is_control() && !"\n\t".contains(character);
        assert!(!drawn.contains(is_unfit), "{drawn:?}");
    }
}

#[cfg(test)]
mod tests {
    use radgate_source::{Includes, ReadError};

    use super::*;

    #[test]
    fn nothing_outside_can_be_read_or_listed() {
        let outer = tempfile::tempdir().unwrap();
        let outside = outer.path().join("outside");
        fs::write(&outside, "text").unwrap();
        let scratch = Scratch::new(&outer.path().join("scratch"));
        scratch.store("input", b"first\x0csecond");
        let loader = scratch.loader();

        for path in [
            &outside,
            Path::new("../outside"),
            Path::new("more/../../outside"),
        ] {
            assert!(matches!(loader.read(path), Err(ReadError::Outside)));
        }
        let named_at = loader.read(Path::new("input")).unwrap().at(0..1);
        let listed = |name: &str| Includes::resolve(&loader, name.as_bytes(), &named_at).len();
        assert_eq!(listed("more/"), 1);
        assert_eq!(listed("../"), 0);
        assert_eq!(listed(&format!("{}/", outer.path().display())), 0);
    }
}
