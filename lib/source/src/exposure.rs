//! The lint for secrets in files that everyone can read.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{Loader, Location};

/// The secret of the shipped configuration, and of every FreeRADIUS tutorial.
pub const DEMO_SECRET: &str = "testing123";
/// The password of the shipped configuration's user.
pub const DEMO_PASSWORD: &str = "demo-password";

const OTHERS_READ: u32 = 0o004;
const OTHERS_ENTER: u32 = 0o001;

impl Loader {
    /// Takes note of a secret that is written out in the file of `location`. The shipped ones do
    /// not count: they are public, and git checks every file out readable.
    pub fn note_secret(&self, secret: &[u8], location: &Location) {
        if secret != DEMO_SECRET.as_bytes() && secret != DEMO_PASSWORD.as_bytes() {
            self.note_secret_file(&location.source.path, location);
        }
    }

    /// Warns at `named_at`, once for each file.
    pub fn note_secret_file(&self, path: &Path, named_at: &Location) {
        if !self.is_linting() || self.secret_files.borrow().contains(path) {
            return;
        }
        self.secret_files.borrow_mut().insert(path.to_owned());
        if is_open_to_all(path, self.root()) {
            let name = self.name_of(path);
            self.lint(
                "readable-secret",
                named_at,
                format!("`{name}` holds a secret, and everyone can read it"),
                "take that right away with `chmod o-r`",
            );
        }
    }
}

/// A closed directory protects its files. Those above `root` do not count, because a configuration
/// is often checked in one place and installed in another.
fn is_open_to_all(path: &Path, root: &Path) -> bool {
    let (Ok(path), Ok(root)) = (fs::canonicalize(path), fs::canonicalize(root)) else {
        return false;
    };
    let grants = |path: &Path, right: u32| {
        fs::metadata(path).is_ok_and(|metadata| metadata.permissions().mode() & right != 0)
    };
    let counts = |directory: &&Path| *directory == root || !root.starts_with(directory);
    let mut directories = path.ancestors().skip(1).take_while(counts);
    grants(&path, OTHERS_READ) && directories.all(|directory| grants(directory, OTHERS_ENTER))
}
