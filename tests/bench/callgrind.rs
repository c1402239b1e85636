//! `radgate serve` under Valgrind's callgrind, which records each instruction that it runs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

const LONGEST_START: Duration = Duration::from_secs(120);

/// Dropping it kills the process.
pub(crate) struct Callgrind {
    pub(crate) process: Child,
    directory: PathBuf,
    dumps: usize,
}

impl Callgrind {
    /// Serves `directory`, and records nothing yet. `valgrind` may have options of its own.
    pub(crate) fn serve(mut valgrind: Command, radgate: &Path, directory: &Path) -> Result<Self> {
        let log_path = directory.join("log");
        let log = File::create(&log_path)?;
        valgrind
            .args(["--tool=callgrind", "--instr-atstart=no"])
            .args(["--separate-recs=1", "--callgrind-out-file=profile"])
            // A process that is killed leaves these files behind.
            .arg(vgdb_prefix(directory))
            .arg(fs::canonicalize(radgate)?)
            .args(["serve", "-d", "."])
            .current_dir(directory)
            .stdout(log.try_clone()?)
            .stderr(log);
        let mut server = Self {
            process: valgrind.spawn().context("cannot run valgrind")?,
            directory: directory.to_owned(),
            dumps: 0,
        };
        let deadline = Instant::now() + LONGEST_START;
        loop {
            let has_ended = server.process.try_wait()?.is_some();
            let log = fs::read_to_string(&log_path)?;
            if log.contains("Ready to process requests") {
                return Ok(server);
            }
            ensure!(
                !has_ended && Instant::now() < deadline,
                "radgate did not start under valgrind:\n{log}"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub(crate) fn start_recording(&self) -> Result<()> {
        self.control(&["instrumentation", "on"])
    }

    /// What has been recorded since the previous dump, in callgrind's file format.
    pub(crate) fn dump(&mut self) -> Result<String> {
        self.control(&["dump"])?;
        self.dumps += 1;
        let path = self.directory.join(format!("profile.{}", self.dumps));
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
    }

    fn control(&self, command: &[&str]) -> Result<()> {
        let output = Command::new("vgdb")
            .arg(vgdb_prefix(&self.directory))
            .arg(format!("--pid={}", self.process.id()))
            .args(command)
            .output()
            .context("cannot run vgdb")?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "vgdb failed: {errors}");
        Ok(())
    }
}

impl Drop for Callgrind {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

fn vgdb_prefix(directory: &Path) -> String {
    format!("--vgdb-prefix={}/vgdb", directory.display())
}
